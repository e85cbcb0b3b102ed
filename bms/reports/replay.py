"""The report of `bms replay`."""

import numpy as np

from bms.core.health.curves.dischargefit import impedance_ohm
from bms.core.health.measurement import METHODS
from bms.core.snapshot import Snapshot
from bms.outputs.fields import Payload, whole_payload
from bms.outputs.words import TREND_WORDS, learning_words
from bms.reports.page import Page
from bms.reports.trace import Trace

_PACK_FIELDS = {
    "status": "Status",
    "soc_pct": "SOC %",
    "soc_sigma_pct": "sigma",
    "capacity_ah": "Capacity Ah",
    "soh_pct": "SOH %",
    "soh_sigma_pct": "sigma",
    "soh_source": "Source",
    "dominant_cell": "Dominant cell",
    "cells_seen": "Cells seen",
}
_CELL_FIELDS = (
    "cell",
    "voltage_v",
    "soc_pct",
    "capacity_ah",
    "capacity_sigma_ah",
    "method",
    "resistance_mohm",
    "bleed_ah",
)


def _cells(page: Page, snapshot: Snapshot, last: Payload) -> None:
    now, cells = snapshot.alignment, snapshot.health.cells
    numbers = np.arange(1, len(now.soc) + 1)
    assumed = "" if cells.method.all() else " Grey cells have not been measured: theirs is the rating."
    page.section("Each cell's capacity", "With two sigma." + assumed)
    with page.figure("Cell", "Ah") as axes:
        colours = np.where(cells.method, "#2f6fde", "#b8c0cc")
        axes.bar(numbers, now.capacity_ah, color=colours, yerr=2 * cells.sigma_ah, error_kw={"lw": 0.6})
        axes.axhline(snapshot.new_ah, color="k", lw=0.8, ls="--", label="rated")
        axes.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    if np.isnan(now.soc).all():
        return
    losses = ""
    if last["ageing_loss_ah"] is not None:
        losses = f" Ageing has taken {last['ageing_loss_ah']:.3g} Ah; "
        losses += f"balancing would win back {last['imbalance_loss_ah']:.3g} Ah."
    page.section(
        "Imbalance", "Each bar is a cell from empty to full. The pack can use only the band that all share." + losses
    )
    with page.figure("Cell", "Ah from now") as axes:
        axes.bar(numbers, -now.stored_ah, color="#2f6fde", label="charge held")
        axes.bar(numbers, now.headroom_ah, color="#b8c0cc", label="room left")
        axes.axhspan(-np.nanmin(now.stored_ah), np.nanmin(now.headroom_ah), color="#1a9e6c", alpha=0.25, label="usable")
    page.section("The pack's OCV curve", "The sum of the cells' own curves, over the window that the string can use.")
    with page.figure("Pack SOC (%)", "V") as axes:
        soc = np.linspace(0, 1, 101)
        axes.plot(100 * soc, now.pack_ocv_v(snapshot.cell_ocv, soc))


def _methods(page: Page, trace: Trace, start_s: float) -> None:
    measured = [event for event in trace.events if "capacity_ah" in event.data]
    note = (
        "The median cell, with two sigma."
        if measured
        else "None: they need two rests well apart, or a long charge or discharge."
    )
    page.section("Each method's measurements", note)
    if measured:
        with page.figure("Hours", "Ah") as axes:
            for method in METHODS:
                if events := [event for event in measured if event.data["method"] == method]:
                    middle, sigma = (
                        np.nanmedian(np.array([event.data[key] for event in events], float), axis=1)
                        for key in ("capacity_ah", "capacity_sigma_ah")
                    )
                    hours = [(event.time_s - start_s) / 3600 for event in events]
                    axes.errorbar(hours, middle, 2 * sigma, fmt="o", ms=3, lw=0.7, label=method)
    fits = [event.data for event in measured if "parameters" in event.data]
    note = (
        f"Of cell {fits[-1]['cell']} at half charge, from 0.1 mHz to 1 Hz."
        if fits
        else "None: no discharge could be fitted."
    )
    page.section("Fitted impedance spectrum", note)
    if fits:
        with page.figure("Real part (milliohm)", "Minus imaginary part (milliohm)") as axes:
            impedance = 1000 * impedance_ohm(fits[-1]["parameters"], np.geomspace(1e-4, 1, 50), 0.5)
            axes.plot(impedance.real, -impedance.imag, ".-")
        page.table(list(fits[-1]["parameters"]), [list(fits[-1]["parameters"].values())])


def _findings(page: Page, snapshot: Snapshot, start_s: float) -> None:
    page.section("Findings", "" if snapshot.findings else "None.")
    for finding in snapshot.findings:
        since_days = (finding.since_s + snapshot.time_s - snapshot.clock_s - start_s) / 86400
        page.table([], [[f"Since day {since_days:.1f}", finding.text]])
        if finding.trend:
            with page.figure("Days before the last check", TREND_WORDS[finding.cause]) as axes:
                axes.plot(np.linspace(-finding.trend_s / 86400, 0, len(finding.trend)), finding.trend, ".-")


def replay_page(name: str, snapshot: Snapshot, trace: Trace) -> str:
    page, last = Page(name), whole_payload(snapshot)
    page.table(list(_PACK_FIELDS.values()), [[last[field] for field in _PACK_FIELDS]])
    time_s, soc, sigma = np.array(trace.points).T
    page.section("State of charge", "The band is two sigma.")
    with page.figure("Hours", "SOC (%)") as axes:
        hours = (time_s - time_s[0]) / 3600
        axes.fill_between(hours, 100 * (soc - 2 * sigma).clip(0), 100 * (soc + 2 * sigma).clip(max=1), alpha=0.25, lw=0)
        axes.plot(hours, 100 * soc)
    page.section("Learning", learning_words(snapshot.health.learning))
    _findings(page, snapshot, time_s[0])
    if last["cells"]:
        _cells(page, snapshot, last)
    _methods(page, trace, time_s[0])
    page.section("Cells", "" if last["cells"] else "This pack sends only its lowest and highest cell.")
    page.table(_CELL_FIELDS * bool(last["cells"]), [[cell[field] for field in _CELL_FIELDS] for cell in last["cells"]])
    page.section("Events", "" if trace.events else "None.")
    page.table([], [[f"{(event.time_s - time_s[0]) / 3600:.2f} h", event.text] for event in trace.events])
    return page.html()
