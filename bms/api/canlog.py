"""A CAN log as the engine's blocks."""

import logging
from collections.abc import Iterator
from pathlib import Path

from bms.canbus.builder import build_mapping
from bms.canbus.decoder import READINGS, Decoder
from bms.canbus.frames import EXTENDED, id_text
from bms.canbus.logs.reader import Log, LogOptions
from bms.canbus.mapping import CURRENT_SLOT
from bms.config.file import Config
from bms.core.sample import Block, Sample, in_blocks
from bms.errors import InputError
from bms.files.text import Source

BLOCK_ROWS = 1000
log = logging.getLogger(__name__)


def _decoded(path: Path, recording: Log, decoder: Decoder) -> Iterator[Sample]:
    end_s = 0.0
    for batch in recording.batches():
        end_s = float(batch.time_s[-1])
        yield from decoder.samples(batch, end_s - 1e-9)
    yield from decoder.last_sample(end_s)
    counters, readings = decoder.counters, decoder.slots[READINGS]
    if counters["frames"] == counters["unmapped_frames"] + counters["error_frames"]:
        ids = ", ".join(id_text(key) for key in decoder.mapping.keys[:8].tolist())
        hint = ", and can.source_address" if any(key & EXTENDED for key in decoder.mapping.keys) else ""
        raise InputError(
            f"{path}: none of the configured ids ({ids}) is in this log. Check that the DBC is this pack's{hint}."
        )
    if not readings[CURRENT_SLOT] or not readings[decoder.mapping.cells].any():
        log.warning("%s has no valid current or no valid cell voltage. `bms check` shows what is read", path)


def decode_log(source: Source, config: Config, options: LogOptions) -> tuple[Decoder, Iterator[Block]]:
    mapping = build_mapping(config)
    decoder = Decoder(mapping, 1 / config.tick_hz)
    return decoder, in_blocks(_decoded(source.path, Log(source, options, mapping.ids), decoder), BLOCK_ROWS)
