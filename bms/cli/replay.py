"""bms replay"""

import json
import logging
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated, Any

import typer

from bms.cli.common import BusOption, ExportModelOption, TimeUnitOption, progress_bar, require_extra
from bms.errors import InputError

log = logging.getLogger(__name__)


def _summary(last: dict[str, Any], learning: str) -> str:
    lines = [f"Status    {last['status']}, {last['cells_seen']} of {last['cell_count']} cells seen"]
    if last["soc_pct"] is not None:
        source = "assumed, not yet measured" if last["soh_source"] == "assumed" else f"measured by {last['soh_source']}"
        lines += [
            f"SOC       {last['soc_pct']:.1f} +- {2 * last['soc_sigma_pct']:.1f} % (two sigma)"
            + (f", limited by cell {last['dominant_cell']}" if last["dominant_cell"] else ""),
            f"Capacity  {last['capacity_ah']:.4g} +- {2 * last['capacity_sigma_ah']:.2g} Ah, "
            f"SOH {last['soh_pct']:.1f} % ({source})",
            f"Cells     {last['cell_min_v']:.3f} to {last['cell_max_v']:.3f} V",
        ]
    lines += [f"Charge    {last['net_charge_ah']:+.3f} Ah", f"Learning  {learning}"]
    lines += [f"Finding   {finding['text']}" for finding in last["findings"]]
    return "\n".join(lines + [f"Alarm     {alarm['level']}: {alarm['text']}" for alarm in last["alarms"]])


def replay(
    recording: Annotated[Path, typer.Argument(metavar="INPUT", help="A CAN log or a CSV, gzipped or not.")],
    config: Annotated[Path | None, typer.Option(help="The pack's configuration; a CAN log needs it.")] = None,
    cell: Annotated[str | None, typer.Option(help="For a CSV: a built-in model's name, or a model file.")] = None,
    capacity_ah: Annotated[float | None, typer.Option(help="With --cell: the capacity, if not the model's.")] = None,
    out: Annotated[Path | None, typer.Option(help="Write a CSV with a row for each input row or tick.")] = None,
    cells: Annotated[bool, typer.Option("--cells", help="Add each cell's columns to --out.")] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print the last snapshot as JSON.")] = False,
    report: Annotated[Path | None, typer.Option(help="Write a self-contained HTML report.")] = None,
    export_model: ExportModelOption = None,
    save_state: Annotated[
        Path | None, typer.Option(help="With --config: save what was learnt in this folder, for the daemon.")
    ] = None,
    bus: BusOption = None,
    time_unit: TimeUnitOption = None,
) -> None:
    """Run the estimator over a recording. Touches no bus or broker."""
    from bms.canbus.logs.reader import LogOptions
    from bms.cli.outputs import output, write_learnt
    from bms.config.file import load_config
    from bms.core.engine import Engine
    from bms.files.text import open_source
    from bms.onboard.doubts import Doubts
    from bms.onboard.recording import open_recording
    from bms.outputs.fields import whole_payload
    from bms.outputs.rows import ResultWriter
    from bms.outputs.words import learning_words
    from bms.reports.trace import Trace
    from bms.service.warmup import warm_tick
    from bms.state.store import empty_store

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
    settings = load_config(config) if config else None
    inputs = [recording, config or Path(cell or ""), *(settings.can.dbc if settings else [])]
    for path in (written := [path for path in (out, report, export_model) if path]):
        if written.count(path) > 1:
            raise InputError(
                f"{path}: given for more than one of --out, --report and --export-model. Choose two names."
            )
    with open_source(recording) as source, ExitStack() as files, progress_bar(recording.name) as done:
        pack, samples, decoder = open_recording(source, settings, cell, capacity_ah, LogOptions(bus, time_unit))
        store = files.enter_context(empty_store(save_state, settings.name)) if save_state and settings else None
        engine, trace, doubts = Engine(pack), Trace(), Doubts()
        writer = (
            ResultWriter(
                files.enter_context(output(out, *inputs)), pack.cell_count * (cells and not pack.extremes_only)
            )
            if out
            else None
        )
        page = files.enter_context(output(report, *inputs)) if report else None
        warm_tick(pack.model, decoding=bool(decoder))
        for row, sample in enumerate(samples):
            snapshot = engine.step(sample)
            if writer:
                writer.write(snapshot)
            if page:
                trace.add(snapshot)
            if row % 10 == 0:
                doubts.look(sample, snapshot)
            if row % 1000 == 0:
                done(source.progress())
        snapshot = engine.finish()
        doubts.warn(recording, snapshot)
        last = whole_payload(snapshot) | ({"counters": decoder.counters} if decoder else {})
        if page:
            from bms.reports.replay import replay_page

            trace.add(snapshot)
            page.write(replay_page(settings.name if settings else recording.name, snapshot, trace))
        if store:
            store.seed(engine)
    print(json.dumps(last, allow_nan=False) if as_json else _summary(last, learning_words(snapshot.health.learning)))
    if export_model:
        write_learnt(export_model, snapshot, *inputs)
