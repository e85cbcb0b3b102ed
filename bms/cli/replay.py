"""bms replay"""

import json
import logging
import textwrap
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from bms import MAX_CELLS
from bms.cli.common import BusOption, ExportModelOption, TimeUnitOption
from bms.cli.progress import progress_bar
from bms.errors import BmsError, InputError, require_extra

if TYPE_CHECKING:
    from bms.api.result import Result

log = logging.getLogger(__name__)
_TABLES = "Tables and exports"


def _show(result: "Result", first: Path, as_json: bool) -> None:
    from bms.outputs.words import PLUS_MINUS

    for fault in result.last.errors:
        log.warning("%s: do not trust this result: bms itself has failed. %s", first, fault.rstrip("."))
    for finding in result.last.findings:
        if finding.cause in ("model", "current_sensor"):
            log.warning("%s: %s", first, finding.text)
    if as_json:
        print(json.dumps(result.last.as_dict(), allow_nan=False))
        return
    for heading, sentences in result.summary.items():
        print(heading)
        for sentence in sentences:
            print(textwrap.fill(sentence, 116, initial_indent="  ", subsequent_indent="    "))
    print(PLUS_MINUS)


def _require_distinct(*outputs: Path | None) -> None:
    for path in filter(None, outputs):
        if outputs.count(path) > 1:
            raise InputError(
                f"{path}: given for more than one of --out, --report and --export-model. Choose two names."
            )


def replay(
    recording: Annotated[
        list[Path],
        typer.Argument(metavar="INPUT...", help="A CAN log; or CSV, .xlsx, .ods or Parquet files of one pack."),
    ],
    config: Annotated[Path | None, typer.Option(help="The pack's configuration; a CAN log needs it.")] = None,
    cell: Annotated[str | None, typer.Option(help="For a table: lfp, nmc, another model, or a model file.")] = None,
    capacity_ah: Annotated[float | None, typer.Option(help="With --cell: the rated capacity.")] = None,
    min_v: Annotated[float | None, typer.Option(help="With --cell: the voltage at which a cell is empty.")] = None,
    max_v: Annotated[float | None, typer.Option(help="With --cell: the voltage at which a cell is full.")] = None,
    modules: Annotated[
        list[int] | None, typer.Option(min=1, help="With --cell: the cells in a module. Repeat it if they differ.")
    ] = None,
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
            min=2, max=MAX_CELLS, help="Cells in series, if the table does not show it.", rich_help_panel=_TABLES
        ),
    ] = None,
) -> None:
    """Say what a recording shows of a pack. Touches no bus or broker."""
    from bms.api.outputs import output, write_learnt
    from bms.api.pack import Pack
    from bms.api.replay import Options, follow
    from bms.canbus.logs.reader import LogOptions
    from bms.config.file import Config
    from bms.files.choices import Choices
    from bms.outputs.rows import ResultWriter
    from bms.state.store import empty_store

    if (config is None) == (cell is None):
        raise InputError("Give one of --config pack.yaml and --cell MODEL (such as lfp or nmc, or a model file).")
    for key, value in {"capacity_ah": capacity_ah, "min_v": min_v, "max_v": max_v, "modules": modules}.items():
        if config and value is not None:
            raise InputError(f"--{key.replace('_', '-')} goes with --cell. With --config, set cell.{key}.")
    if save_state and not config:
        raise InputError("--save-state needs --config, as a state belongs to the pack of that name.")
    if cells and not out:
        log.warning("--cells adds columns to --out, and there is none. Add --out FILE; --json has every cell too")
    if report:
        require_extra("report", "matplotlib")
    _require_distinct(out, report, export_model)
    choices = Choices.of(column or [], positive, date_order, time_zone)
    options = Options(choices, LogOptions(bus, time_unit), cells and bool(out))
    pack = (
        Pack.from_yaml(config)
        if config
        else Pack(cell or "", capacity_ah, min_v=min_v, max_v=max_v, cell_count=cell_count, modules=modules or ())
    )
    described = pack.description
    inputs = [*recording, config or Path(cell or ""), *(described.can.dbc if isinstance(described, Config) else [])]

    # The outputs are opened first, so that a mistake in their names costs no time.
    with ExitStack() as files, progress_bar("Starting") as progress:
        writer = ResultWriter(files.enter_context(output(out, *inputs))) if out else None
        page = files.enter_context(output(report, *inputs)) if report else None
        store = files.enter_context(empty_store(save_state, described.name)) if save_state and described else None
        result = follow(recording, pack, options, writer.write if writer else None, progress)
        if page:
            progress.begin("Drawing the report", measurable=False)
            page.write(result.report_html())
        if store:
            store.seed(result.background.engine)
    _show(result, recording[0], as_json)
    if result.last.errors:
        raise BmsError(
            f"{recording[0]}: part of the analysis failed, so the result is incomplete. Please report this fault."
        )
    if export_model:
        write_learnt(export_model, result.last.snapshot, *inputs)
