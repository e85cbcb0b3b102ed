"""A recording as the engine's blocks: a CAN log, tables, or a data frame."""

import math
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import copy_context
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from bms.api.pack import Pack
from bms.canbus.logs.reader import Log, LogOptions
from bms.config.file import Config
from bms.core import settings
from bms.core.sample import Block
from bms.errors import InputError
from bms.files import text
from bms.files.account import Account
from bms.files.batch import Progress
from bms.files.choices import Choices
from bms.files.frame import Frame
from bms.files.readings import names_readings, open_readings
from bms.files.samples import TableSamples
from bms.files.series import open_spool
from bms.files.spreadsheet import open_sheets

if TYPE_CHECKING:  # what reads a DBC is slow to import, and most tables do without it
    from bms.canbus.decoder import Decoder

SWITCH_S = 0.0002  # the longest that the engine waits for the reader to hand back the GIL
Source = Sequence[Path] | Frame


@dataclass(frozen=True)
class Recording:
    pack: settings.Pack
    blocks: Iterator[Block]
    progress: Callable[[], float]
    origin_s: float = 0.0  # add it to a sample's time to get the date, if the recording has dates
    decoder: "Decoder | None" = None  # of a CAN log
    taken: list[tuple[str, str]] = field(default_factory=list)  # which columns were taken for what
    account: Account | None = None  # these two are of tables, and are known once the blocks have been read
    claimed_soh: Callable[[], float] = lambda: math.nan


def _can_log(source: text.Source, pack: Pack, options: LogOptions) -> Recording:
    config = pack.description
    if not isinstance(config, Config) or config.mqtt_in:
        raise InputError(
            f"{source.path}: a CAN log needs --config, to say which signals to read. `bms init --log` drafts one."
        )
    from bms.api.canlog import decode_log

    decoder, blocks = decode_log(source, config, options)
    return Recording(decoder.mapping.pack(config), blocks, source.progress, decoder=decoder)


def _cell_count(pack: Pack) -> int | None:
    """As far as the user has said."""
    if pack.cell_count or not isinstance(pack.description, Config):
        return pack.cell_count
    from bms.canbus.builder import build_mapping

    return build_mapping(pack.description).cell_count


def _pack_of_a_table(place: str, samples: TableSamples, pack: Pack) -> settings.Pack:
    made = pack.for_engine(samples.cell_count)
    pack.warn_if_unrated(made)
    if isinstance(pack.description, Config):
        made.deadband_a = pack.description.signals.current.deadband_a
    if samples.extremes_only or samples.voltage_only:
        if not (count := _cell_count(pack) or samples.cells_in_series):
            raise InputError(
                f"{place}: this has only the lowest and highest cell. Give --config or --cell-count, to say how many "
                "there are."
            )
        made.see_only(count, samples.voltage_only)
    made.thermometers_may_be_absent = len(samples.thermometers) > 1
    made.untimed = samples.untimed
    made.cell_step_v = samples.conventions.cell_step_v
    return made


def _read_ahead(blocks: Iterator[Block], reader: Executor) -> Iterator[Block]:
    """The next block is parsed while the engine, which has let go of the GIL, works on this one."""
    in_context = copy_context().run
    coming = reader.submit(in_context, lambda: next(blocks, None))
    while (block := coming.result()) is not None:
        coming = reader.submit(in_context, lambda: next(blocks, None))
        yield block


@contextmanager
def open_recording(
    source: Source, pack: Pack, options: LogOptions, choices: Choices, done: Progress
) -> Iterator[Recording]:
    """`done` hears how far the reading has got, of files that must be read whole before the first sample."""
    with ExitStack() as stack:
        if isinstance(source, Frame):
            files: list[list[text.Source]] = [[source]]
        else:
            files = [stack.enter_context(open_sheets(path)) for path in source]
        texts = [first for first, *_ in files if not isinstance(first, Frame)]
        logs = [first for first in texts if not names_readings(first) and Log(first, options).recognised]
        if logs and len(files) == 1:
            yield _can_log(logs[0], pack, options)
            return
        if len(logs) == len(files):
            raise InputError(f"{logs[0].path}: a CAN log is replayed alone. Join several logs into one file first.")
        readings = open_readings(files, choices, stack.enter_context(open_spool()), done)
        samples = TableSamples(readings, choices.positive, pack.cell_count, is_count_binding=not pack.description)
        made = _pack_of_a_table(readings.place, samples, pack)
        stack.callback(sys.setswitchinterval, sys.getswitchinterval())
        sys.setswitchinterval(SWITCH_S)
        yield Recording(
            pack=made,
            blocks=_read_ahead(iter(samples), stack.enter_context(ThreadPoolExecutor(1, "reader"))),
            progress=samples.progress,
            origin_s=samples.origin_s,
            taken=samples.taken(),
            account=readings.account,
            claimed_soh=lambda: samples.claimed_soh,
        )
