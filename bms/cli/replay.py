"""bms replay"""

import json
import logging
import textwrap
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from bms import MAX_CELLS
from bms.cli.common import BusOption, ExportModelOption, TimeUnitOption, require_extra
from bms.cli.progress import progress_bar
from bms.errors import BmsError, InputError

if TYPE_CHECKING:
    from bms.core.engine import Engine
    from bms.core.jobs import Event
    from bms.core.results import Results
    from bms.core.sample import Block
    from bms.outputs.rows import ResultWriter

log = logging.getLogger(__name__)
SHORT_ROWS = 3000  # up to this many, waiting for the loop to be compiled would take longer than doing without
_TABLES = "Tables and exports"


def _print_summary(summary: dict[str, list[str]], plus_minus: str) -> None:
    for heading, sentences in summary.items():
        print(heading)
        for sentence in sentences:
            print(textwrap.fill(sentence, 116, initial_indent="  ", subsequent_indent="    "))
    print(plus_minus)


def _faults(events: "list[Event]") -> dict[str, None]:
    return dict.fromkeys(event.text for event in events if event.kind == "fault")


def _run_by_rows(engine: "Engine", block: "Block", writer: "ResultWriter") -> "Results":
    """Each cell's columns need a Snapshot of each row."""
    import numpy as np

    from bms.core.results import Results

    each = []
    for row in block.each_row():
        each.append(engine.run(row))
        writer.write(each[-1].rows, engine.latest())
    return Results(np.concatenate([one.rows for one in each]), [event for one in each for event in one.events])


def replay(
    recording: Annotated[
        list[Path], typer.Argument(metavar="INPUT...", help="A CAN log; or CSV, .xlsx or .ods files of one pack.")
    ],
    config: Annotated[Path | None, typer.Option(help="The pack's configuration; a CAN log needs it.")] = None,
    cell: Annotated[str | None, typer.Option(help="For a table: lfp, nmc, another model, or a model file.")] = None,
    capacity_ah: Annotated[float | None, typer.Option(help="With --cell: the rated capacity.")] = None,
    out: Annotated[Path | None, typer.Option(help="Write a CSV with a row for each input row or tick.")] = None,
    cells: Annotated[bool, typer.Option("--cells", help="Add each cell's columns to --out.")] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print the last state as JSON.")] = False,
    report: Annotated[Path | None, typer.Option(help="Write a self-contained HTML report.")] = None,
    export_model: ExportModelOption = None,
    save_state: Annotated[
        Path | None, typer.Option(help="With --config: save what was learnt in this folder, for the daemon.")
    ] = None,
    bus: BusOption = None,
    time_unit: TimeUnitOption = None,
    column: Annotated[
        list[str] | None,
        typer.Option(
            metavar="ROLE=NAME",
            help="Take this column or entity as the time, current, cells, cell_min, cell_max, pack_voltage or "
            "temperature. NAME may hold *, or be none.",
            rich_help_panel=_TABLES,
        ),
    ] = None,
    positive: Annotated[
        str | None, typer.Option(help="What a positive current is: charge or discharge.", rich_help_panel=_TABLES)
    ] = None,
    date_order: Annotated[
        str | None, typer.Option(help="For dates such as 01/02/2026: dmy or mdy.", rich_help_panel=_TABLES)
    ] = None,
    time_zone: Annotated[
        str | None, typer.Option(help="Of times that name none, such as Europe/Berlin.", rich_help_panel=_TABLES)
    ] = None,
    cell_count: Annotated[
        int | None,
        typer.Option(
            min=2, max=MAX_CELLS, help="Cells in series, if the table has more or fewer.", rich_help_panel=_TABLES
        ),
    ] = None,
) -> None:
    """Say what a recording shows of a pack. Touches no bus or broker."""
    from bms.canbus.logs.reader import LogOptions
    from bms.cli.outputs import output, write_learnt
    from bms.config.file import load_config
    from bms.core.engine import Engine
    from bms.files.choices import Choices
    from bms.onboard.doubts import Doubts
    from bms.onboard.recording import Cells, open_recording
    from bms.outputs.fields import cell_columns, whole_payload
    from bms.outputs.rows import ResultWriter
    from bms.outputs.words import PLUS_MINUS, summary_words
    from bms.reports.trace import Trace
    from bms.service.warmup import warm_loop, warm_tick
    from bms.state.store import empty_store

    first = recording[0]
    if (config is None) == (cell is None):
        raise InputError("Give one of --config pack.yaml and --cell MODEL (such as lfp or nmc, or a model file).")
    if capacity_ah is not None and (config or not 1e-4 <= capacity_ah <= 1e6):
        raise InputError(
            "--capacity-ah takes a capacity above 0, and goes with --cell. With --config, set cell.capacity_ah."
        )
    if save_state and not config:
        raise InputError("--save-state needs --config, as a state belongs to the pack of that name.")
    if cells and not out:
        log.warning("--cells adds columns to --out, and there is none. Add --out FILE; --json has every cell too")
    if report:
        require_extra("report", "matplotlib")
    choices = Choices.of(column or [], positive, date_order, time_zone)
    settings = load_config(config) if config else None
    inputs = [*recording, config or Path(cell or ""), *(settings.can.dbc if settings else [])]
    for path in (written := [path for path in (out, report, export_model) if path]):
        if written.count(path) > 1:
            raise InputError(
                f"{path}: given for more than one of --out, --report and --export-model. Choose two names."
            )
    name = first.name + (f" and {len(recording) - 1} more" if len(recording) > 1 else "")
    with ExitStack() as files, progress_bar(f"Reading {name}") as progress:
        described = settings or Cells(cell or "", capacity_ah, cell_count)
        table = files.enter_context(output(out, *inputs)) if out else None
        page = files.enter_context(output(report, *inputs)) if report else None
        source = files.enter_context(
            open_recording(recording, described, LogOptions(bus, time_unit), choices, progress)
        )
        pack = source.pack
        for role, title in source.taken:
            log.info("%s: %s", role, title)
        store = files.enter_context(empty_store(save_state, settings.name)) if save_state and settings else None
        engine, trace, doubts = Engine(pack, patient=False), Trace(), Doubts(pack)
        written_cells = pack.cell_count * (cells and not pack.extremes_only)
        writer = ResultWriter(table, written_cells) if table else None
        progress.begin("Loading the filter", measurable=False)
        warm_tick(pack.model, decoding=bool(source.decoder))
        progress.begin(f"Following {name}")
        rows = 0
        faults: dict[str, None] = {}  # an ordered set
        for block in source.blocks:
            rows += len(block.pack)
            if rows > SHORT_ROWS and not engine.patient:
                warm_loop(pack.model)
                engine.patient = True
            results = _run_by_rows(engine, block, writer) if writer and written_cells else engine.run(block)
            if writer and not written_cells:
                writer.write(results.rows)
            if page:
                trace.add(block, results)
            faults |= _faults(results.events)
            doubts.look(block, results.rows)
            progress(source.progress())
        snapshot = engine.finish()
        faults |= _faults(snapshot.events)
        snapshot = replace(snapshot, findings=snapshot.findings + doubts.findings())
        found = [f"bms itself has failed. {fault.rstrip('.')}" for fault in faults]
        for doubt in found:
            log.warning("%s: do not trust this result: %s", first, doubt)
        for finding in snapshot.findings:
            if finding.cause in ("model", "current_sensor"):
                log.warning("%s: %s", first, finding.text)
        last = whole_payload(snapshot) | ({"counters": source.decoder.counters} if source.decoder else {})
        last["errors"] = list(faults)
        summary = summary_words(last, cell_columns(snapshot), found)
        if page:
            progress.begin("Drawing the report", measurable=False)
            from bms.reports.replay import replay_page
            from bms.reports.timeaxis import TimeAxis

            trace.events.extend(snapshot.events)
            times = TimeAxis(trace.points[0].time_s, snapshot.time_s, source.origin_s, choices.zone)
            page.write(replay_page(settings.name if settings else name, snapshot, trace, times, summary, source.taken))
        if store:
            store.seed(engine)
    if as_json:
        print(json.dumps(last, allow_nan=False))
    else:
        _print_summary(summary, PLUS_MINUS)
    if faults:
        raise BmsError(f"{first}: part of the analysis failed, so the result is incomplete. Please report this fault.")
    if export_model:
        write_learnt(export_model, snapshot, *inputs)
