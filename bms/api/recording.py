"""The engine over a recording: a CAN log, or tables."""

import logging
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from bms.canbus.logs.reader import Log, LogOptions
from bms.config.file import Config
from bms.core.sample import GAP_S, Block
from bms.core.settings import CellSettings, Pack
from bms.errors import InputError
from bms.files.choices import Choices
from bms.files.modelfile import library, load_model, oxide_makes
from bms.files.readings import Progress, names_readings, open_readings
from bms.files.samples import TableSamples
from bms.files.series import open_spool
from bms.files.spreadsheet import open_sheets
from bms.files.text import Source

if TYPE_CHECKING:  # what reads a DBC is slow to import, and most tables do without it
    from bms.canbus.decoder import Decoder

SWITCH_S = 0.0002  # the longest that the engine waits for the reader to hand back the GIL
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Recording:
    pack: Pack
    blocks: Iterator[Block]
    progress: Callable[[], float]
    origin_s: float = 0.0  # add it to a sample's time to get the date, if the recording has dates
    decoder: "Decoder | None" = None  # of a CAN log
    taken: list[tuple[str, str]] = field(default_factory=list)  # which columns were taken for what


@dataclass(frozen=True)
class Cells:
    """What the user says of a pack that has no configuration."""

    model: str
    capacity_ah: float | None = None
    count: int | None = None


def _can_log(source: Source, config: Config | Cells, options: LogOptions) -> Recording:
    if isinstance(config, Cells) or config.mqtt_in:
        raise InputError(
            f"{source.path}: a CAN log needs --config, to say which signals to read. `bms init --log` drafts one."
        )
    from bms.onboard.canlog import decode_log

    decoder, blocks = decode_log(source, config, options)
    return Recording(decoder.mapping.pack(config), blocks, source.progress, decoder=decoder)


def _pack_of_a_table(place: str, samples: TableSamples, config: Config | Cells) -> Pack:
    if isinstance(config, Config):
        from bms.canbus.builder import build_mapping

        pack = config.pack([GAP_S] * samples.cell_count)
        pack.temperature_required = False
        count = (config.cell.count or build_mapping(config).cell_count) if samples.extremes_only else None
    else:
        settings = CellSettings(capacity_ah=config.capacity_ah)
        pack = Pack(load_model(config.model), samples.cell_count, settings)
        pack.library = library
        pack.oxide_makes = oxide_makes
        count = config.count or samples.cells_in_series
        if pack.model.generic and not config.capacity_ah:
            log.warning(
                "Taking the cells to be of %g Ah, as the model's are. If not, give --capacity-ah", pack.rated_ah
            )
    if samples.extremes_only and not count:
        raise InputError(
            f"{place}: this has only the lowest and highest cell. Give --config or --cell-count, to say how many "
            "there are."
        )
    pack.extremes_only = samples.extremes_only
    pack.cell_count = count if count and samples.extremes_only else samples.cell_count
    pack.thermometers_may_be_absent = len(samples.thermometers) > 1
    pack.untimed = samples.untimed
    pack.cell_step_v = samples.conventions.cell_step_v
    return pack


def _read_ahead(blocks: Iterator[Block], reader: Executor) -> Iterator[Block]:
    """The next block is parsed while the engine, which has let go of the GIL, works on this one."""
    coming = reader.submit(next, blocks, None)
    while (block := coming.result()) is not None:
        coming = reader.submit(next, blocks, None)
        yield block


@contextmanager
def open_recording(
    paths: Sequence[Path], config: Config | Cells, options: LogOptions, choices: Choices, done: Progress
) -> Iterator[Recording]:
    """`done` hears how far the reading has got, of files that must be read whole before the first sample."""
    with ExitStack() as stack:
        files = [stack.enter_context(open_sheets(path)) for path in paths]
        logs = [first for first, *_ in files if not names_readings(first) and Log(first, options).recognised]
        if logs and len(paths) > 1:
            raise InputError(f"{logs[0].path}: a CAN log is replayed alone. Join several logs into one file first.")
        if logs:
            yield _can_log(logs[0], config, options)
            return
        readings = open_readings(files, choices, stack.enter_context(open_spool()), done)
        samples = TableSamples(readings, choices.positive, config.count if isinstance(config, Cells) else None)
        pack = _pack_of_a_table(readings.place, samples, config)
        stack.callback(sys.setswitchinterval, sys.getswitchinterval())
        sys.setswitchinterval(SWITCH_S)
        blocks = _read_ahead(iter(samples), stack.enter_context(ThreadPoolExecutor(1, "reader")))
        yield Recording(pack, blocks, samples.progress, samples.origin_s, taken=samples.taken())
