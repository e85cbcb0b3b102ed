"""The engine over a recording."""

import logging
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from bms.api.estimate import Estimate
from bms.api.pack import Pack
from bms.api.recording import Recording, Source, open_recording
from bms.api.result import Background, Result
from bms.api.warnings import collected_warnings
from bms.canbus.logs.reader import LogOptions
from bms.core.engine import Engine
from bms.core.jobs import Event
from bms.core.results import Results
from bms.core.sample import Block
from bms.core.snapshot import Snapshot
from bms.errors import InputError
from bms.files.choices import Choices
from bms.files.frame import NAME, Frame
from bms.outputs.fields import Payload
from bms.outputs.rows import Columns, result_columns
from bms.reports.trace import Trace
from bms.service.warmup import warm_loop, warm_tick

SHORT_ROWS = 3000  # up to this many, waiting for the loop to be compiled would take longer than doing without
log = logging.getLogger(__name__)


class Progress(Protocol):
    """What a long replay is doing. It is called with the share that is done."""

    def begin(self, title: str, measurable: bool = True) -> None: ...

    def __call__(self, done: float) -> None: ...


class _Unseen:
    def begin(self, title: str, measurable: bool = True) -> None:
        pass

    def __call__(self, done: float) -> None:
        pass


@dataclass(frozen=True)
class Options:
    choices: Choices = field(default_factory=Choices)
    of_logs: LogOptions = field(default_factory=LogOptions)
    cells: bool = False  # whether the rows have each cell's columns


def _run_block(engine: Engine, block: Block, with_cells: bool) -> tuple[Results, list[Snapshot]]:
    """Each cell's columns need a Snapshot of each row."""
    if not with_cells:
        return engine.run(block), []
    each = [(engine.run(row), engine.latest()) for row in block.each_row()]
    rows = np.concatenate([results.rows for results, _ in each])
    return Results(rows, [event for results, _ in each for event in results.events]), [last for _, last in each]


def _faults(events: Sequence[Event]) -> dict[str, None]:
    """An ordered set."""
    return dict.fromkeys(event.text for event in events if event.kind == "fault")


def _input_payload(recording: Recording, last: Snapshot) -> Payload:
    account = recording.account
    return {
        "days_used": round(last.used_s / 86400, 4),
        "days_left_out": round((last.clock_s - last.used_s) / 86400, 4),
        "rows": account and account.rows,
        "rows_used": account and account.rows_used,
        "rows_left_out": dict((+account.left_out).most_common()) if account else {},
        "files_left_out": account.unread_files if account else [],
    }


def _last(recording: Recording, engine: Engine, trace: Trace, faults: dict[str, None]) -> Estimate:
    snapshot = engine.finish()
    trace.events.extend(snapshot.events)
    if (claimed_soh := recording.claimed_soh()) > 0:
        snapshot = replace(snapshot, reported=snapshot.reported._replace(soh=claimed_soh))
    more: Payload = {"counters": recording.decoder.counters} if recording.decoder else {}
    more |= {"errors": list(faults | _faults(snapshot.events)), "input": _input_payload(recording, snapshot)}
    return Estimate(snapshot, more)


def follow(
    source: Source, pack: Pack, options: Options, take_rows: Callable[[Columns], None] | None, progress: Progress
) -> Result:
    """The rows go to `take_rows` a block at a time, and are not kept."""
    paths = [] if isinstance(source, Frame) else list(source)
    name = paths[0].name + f" and {len(paths) - 1} more" * (len(paths) > 1) if paths else str(NAME)
    progress.begin(f"Reading {name}")
    with (
        collected_warnings() as warnings,
        open_recording(source, pack, options.of_logs, options.choices, progress) as recording,
    ):
        for role, title in recording.taken:
            log.info("%s: %s", role, title)
        settings = recording.pack
        engine = Engine(settings, patient=False)
        trace = Trace(2 if settings.extremes_only else settings.cell_count)
        progress.begin("Loading the filter", measurable=False)
        warm_tick(settings.model, decoding=bool(recording.decoder))
        progress.begin(f"Following {name}")
        rows = 0
        faults: dict[str, None] = {}
        for block in recording.blocks:
            rows += len(block.pack)
            if rows > SHORT_ROWS and not engine.patient:
                warm_loop(settings.model)
                engine.patient = True
            results, snapshots = _run_block(engine, block, options.cells and not settings.extremes_only)
            if take_rows:
                take_rows(result_columns(results.rows, recording.origin_s, snapshots))
            trace.add(block, results)
            faults |= _faults(results.events)
            progress(recording.progress())
        last = _last(recording, engine, trace, faults)
    name = pack.description.name if pack.description else name
    background = Background(name, paths, engine, trace, recording.origin_s, options.choices.zone)
    return Result(last, {}, dict(recording.taken), warnings, background)


def _as_source(source: Any) -> Source:
    paths = [source] if isinstance(source, str | os.PathLike) else source
    if isinstance(paths, Mapping) or hasattr(paths, "columns"):
        return Frame.of(source)
    paths = list(paths) if hasattr(paths, "__iter__") else [paths]
    if not paths or not all(isinstance(path, str | os.PathLike) for path in paths):
        raise InputError("Give one path or several, a data frame, or a mapping of names to columns.")
    return [Path(path) for path in paths]


def replay(
    source: Any,
    pack: Pack,
    *,
    columns: Mapping[str, str | Sequence[str] | None] | None = None,
    positive: str | None = None,
    date_order: str | None = None,
    time_zone: str | None = None,
    bus: str | None = None,
    time_unit: str | None = None,
    cells: bool = False,
) -> Result:
    """Say what a recording shows of a pack.

    `source` is a path or several, a pandas or Polars frame, or a mapping of names to columns. The other arguments are
    the options of `bms replay`; `columns` is its --column, as in {"current": "Amps", "cells": "U_*"}.
    """
    if not isinstance(pack, Pack):
        raise InputError('Give the pack as the second argument, as in bms.Pack("lfp", capacity_ah=280).')
    named = [
        f"{role}={name or 'none'}"
        for role, names in (columns or {}).items()
        for name in ([names] if names is None or isinstance(names, str) else names)
    ]
    options = Options(Choices.of(named, positive, date_order, time_zone), LogOptions(bus, time_unit), cells)
    blocks: list[Columns] = []
    result = follow(_as_source(source), pack, options, blocks.append, _Unseen())
    return replace(result, rows={name: np.concatenate([one.pop(name) for one in blocks]) for name in list(blocks[0])})
