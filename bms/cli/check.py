"""bms check"""

import math
from itertools import compress
from pathlib import Path
from typing import Annotated

import typer

from bms.cli.common import BusOption, ConfigOption, TimeUnitOption, console
from bms.cli.progress import progress_bar

_UNITS = {  # by a word in a reading's role; the first that fits
    **dict.fromkeys((":", "allowed", "direction", "number"), ""),
    **{"current": "A", "limit": "A", "temperature": "C", "soc": "%", "soh": "%"},
}


def check(
    config: ConfigOption,
    log: Annotated[Path | None, typer.Option(help="Read this CAN log instead of the bus.")] = None,
    seconds: Annotated[float, typer.Option(min=0.2, max=86400, help="How long to listen to the bus.")] = 10,
    bus: BusOption = None,
    time_unit: TimeUnitOption = None,
) -> None:
    """Show what a configuration reads from a bus, a broker or a log. Exits 1 if that gives no estimate."""
    import numpy as np
    from rich.table import Table

    from bms.canbus.builder import build_mapping
    from bms.canbus.logs.reader import Log, LogOptions
    from bms.canbus.mapping import CURRENT_SLOT
    from bms.cli.listening import listen, listen_on, now
    from bms.config.file import load_config
    from bms.files.text import open_source
    from bms.mqtt.topiclink import TopicLink
    from bms.onboard.findings import absent_thermometers, clashes, findings, roles
    from bms.onboard.survey import Survey
    from bms.outputs.inverter import check_inverter

    settings = load_config(config)
    mapping = build_mapping(settings)
    pack = mapping.pack(settings)
    if settings.inverter:
        check_inverter(settings, settings.inverter, pack, [(settings, pack)])
    survey = Survey(mapping, pack.rated_ah)
    packs_take_turns = False
    if log:
        with open_source(log) as source, progress_bar(log.name) as done:
            for batch in Log(source, LogOptions(bus, time_unit), mapping.ids).batches():
                survey.add(batch, float(batch.time_s[-1]))
                done(source.progress())
    elif settings.mqtt_in:
        link = TopicLink(settings, mapping, now)
        for frames, now_s in listen_on([link], mapping.ids, seconds):
            survey.add(frames, now_s)
        packs_take_turns = link.packs_take_turns()
        if link.retained and np.isnan(survey.values[CURRENT_SLOT]):
            said = f"{link.retained} retained messages were left out, as they may be old. Is their sender running?"
            console().print(said, soft_wrap=True)
    else:
        for frames, now_s in listen(settings.can.buses(), mapping.ids, seconds):
            survey.add(frames, now_s)
    remarks, warnings = findings(survey, settings, pack, packs_take_turns)
    if not log and (second := settings.status_bus()) and second not in settings.can.buses():
        warnings += clashes(settings, {key for frames, _ in listen([second], None, 3) for key in frames.key.tolist()})

    table = Table("", "Signal", "Value", "Rate Hz", "Age s", "Left out", box=None)
    table.columns[1].overflow = "fold"
    rows = zip(
        roles(mapping, pack), mapping.names, survey.values, survey.rates_hz, survey.ages_s, survey.refused, strict=True
    )
    for role, name, value, rate_hz, age_s, refused in compress(rows, ~absent_thermometers(survey, pack)):
        unit = next((unit for word, unit in _UNITS.items() if word in role), "V")
        value *= 100 if unit == "%" else 1
        read = (
            (f"{value + 0:.{ {'C': 1, '%': 1, '': 0}.get(unit, 3) }f} {unit}", f"{rate_hz:.3g}", f"{max(age_s, 0):.1f}")
            if rate_hz
            else ("never", "", "")
        )
        if name and role and not (role.startswith("its own") and (not rate_hz or (":" in role and value < 0))):
            table.add_row(role, name, *read, f"{refused:.0f}" if refused else "")
    screen, counters = console(), survey.decoder.counters
    screen.print(table)
    seen = int(np.isfinite(survey.values[mapping.cells]).sum())
    counted = ", ".join(f"{count} {name.replace('_', ' ')}" for name, count in counters.items() if count) or "No frames"
    counted = counted.replace("frames", "readings") if settings.mqtt_in else counted
    kind = "extremes" if pack.extremes_only else "cells"
    cells_read = "" if pack.voltage_only else f" {seen} of {mapping.cell_count} {kind} read."
    lines = [f"\n{counted} in {survey.end_s - survey.start_s:.1f} s.{cells_read}", *remarks]
    screen.print(*lines, *(f"Warning: {warning}" for warning in warnings), sep="\n", soft_wrap=True)
    if not seen or math.isnan(survey.values[CURRENT_SLOT]):
        raise typer.Exit(1)
