"""The report of `bms replay`: the answer first, then its evidence, and the methods last."""

import warnings
from collections.abc import Sequence

import numpy as np

from bms.core.health.curves.dischargefit import impedance_ohm
from bms.core.screen.suspects import HIGHEST_V, LOWEST_V
from bms.core.snapshot import Snapshot
from bms.outputs.fields import cell_columns
from bms.outputs.words import METHOD_WORDS, PLUS_MINUS, TREND_WORDS, with_error
from bms.reports.page import Page
from bms.reports.timeaxis import TimeAxis
from bms.reports.trace import Trace

BLUE, GREY, GREEN = "#2f6fde", "#b8c0cc", "#1a9e6c"
MOST_NAMED_CELLS = 4
MOST_DRAWN_CELLS = 200


def _charge(page: Page, trace: Trace, times: TimeAxis) -> None:
    time_s, soc, sigma = (trace.rows[name] for name in ("time_s", "soc", "soc_sigma"))
    if np.isnan(soc).all():
        return
    page.section("How full the pack was", "The band is the ±.")
    with page.figure(times.label, "State of charge (%)") as axes:
        places = times.places(time_s, axes)
        low, high = 100 * (soc - 2 * sigma).clip(0), 100 * (soc + 2 * sigma).clip(max=1)
        axes.fill_between(places, low, high, color=BLUE, alpha=0.25, lw=0)
        axes.plot(places, 100 * soc, color=BLUE, lw=1)


def _fade(page: Page, snapshot: Snapshot, times: TimeAxis) -> None:
    if not (fade := snapshot.health.fade):
        return
    page.section(
        "How the pack has worn",
        "The capacity that its cells had lost, as far as that was known at each time. The bar is the ± at the end.",
    )
    lost_pct, sigma_pct = 100 * fade.trend_ah / snapshot.new_ah, 100 * fade.sigma_ah / snapshot.new_ah
    with page.figure(times.label, "Lost (% of the rating)") as axes:
        places = times.places(np.linspace(fade.since_s, snapshot.time_s, len(lost_pct)), axes)
        axes.plot(places, lost_pct, color=BLUE)
        axes.errorbar(places[-1:], lost_pct[-1:], 2 * sigma_pct, fmt="o", ms=3, color=BLUE)


def _against_the_others(page: Page, snapshot: Snapshot, trace: Trace, times: TimeAxis) -> None:
    cell_v = trace.cell_v.copy()
    cell_v[(cell_v <= LOWEST_V) | (cell_v >= HIGHEST_V)] = np.nan
    if cell_v.shape[1] < 2 or np.isnan(cell_v).all():
        return
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # of times without a reading
        above_mv = 1000 * (cell_v - np.nanmedian(cell_v, axis=1, keepdims=True))
    furthest = np.argsort(-np.nan_to_num(above_mv**2).sum(axis=0))
    blamed = [finding.cell for finding in snapshot.findings] + [snapshot.dominant_cell, int(furthest[0]) + 1]
    named = list(dict.fromkeys(filter(None, blamed)))[:MOST_NAMED_CELLS]
    page.section(
        "Each cell against the others",
        "Each line is a cell's voltage less that of the usual (median) cell. A small cell is high when the pack is "
        "full and low when it is empty. One that is out of balance is always on one side, and one that leaks sinks "
        "over weeks. The cells that are named above are in colour, and so is the one that strays furthest.",
    )
    with page.figure(times.label, "Above the usual cell (mV)") as axes:
        places = times.places(trace.rows["time_s"], axes)
        axes.plot(places, above_mv[:, furthest[:MOST_DRAWN_CELLS]], color=GREY, lw=0.5)
        for number in named:
            axes.plot(places, above_mv[:, number - 1], lw=0.9, label=f"Cell {number}")


def _capacities(page: Page, snapshot: Snapshot) -> None:
    now, cells = snapshot.alignment, snapshot.health.cells
    numbers = np.arange(1, len(now.soc) + 1)
    if not cells.method.any() or np.isnan(now.soc).all() or len(numbers) < 2:
        return
    assumed = "" if cells.method.all() else " Grey cells have not been measured."
    page.section(
        "What each cell holds",
        "The thin lines are the ±. Most of it is common to all cells, so their differences are surer." + assumed,
    )
    with page.figure("Cell", "Ah") as axes:
        colours = np.where(cells.method, BLUE, GREY)
        axes.bar(numbers, now.capacity_ah, color=colours, yerr=2 * cells.sigma_ah, error_kw={"lw": 0.6})
        axes.axhline(snapshot.new_ah, color="k", lw=0.8, ls="--", label="A new cell")
        axes.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    page.section(
        "Why the pack holds less than its cells",
        "Each bar is a cell at the last reading. Below 0 is what it can still give, and above 0 what it can still "
        "take. The pack stops when its first cell does, so it can use only what lies between the two green lines.",
    )
    with page.figure("Cell", "Can give (-) or take (+), in Ah") as axes:
        axes.bar(numbers, -now.stored_ah, color=BLUE, label="Can give")
        axes.bar(numbers, now.headroom_ah, color=GREY, label="Can take")
        for end_ah in (-np.nanmin(now.stored_ah), np.nanmin(now.headroom_ah)):
            axes.axhline(end_ah, color=GREEN, lw=1.5)
        axes.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]


def _evidence(page: Page, snapshot: Snapshot, times: TimeAxis) -> None:
    for finding in (finding for finding in snapshot.findings if finding.trend):
        since = times.words(finding.since_s + snapshot.time_s - snapshot.clock_s)
        page.section(f"The evidence on cell {finding.cell}", f"{finding.text} It began about {since}.")
        with page.figure(times.label, TREND_WORDS[finding.cause]) as axes:
            times_s = snapshot.time_s + np.linspace(-finding.trend_s, 0, len(finding.trend))
            axes.plot(times.places(times_s, axes), finding.trend, ".-", color=BLUE)


def _cell_table(page: Page, snapshot: Snapshot) -> None:
    cells = cell_columns(snapshot)
    digits = 1 if snapshot.pack.rated_ah >= 10 else 3

    def bounded(key: str, sigma_key: str, digits: int) -> list[str | None]:
        pairs = zip(cells[key], cells[sigma_key], strict=True)
        return [None if value is None else with_error(value, sigma, digits, "") for value, sigma in pairs]

    def plain(key: str, digits: int) -> list[str | None]:
        return [None if value is None else f"{value:.{digits}f}" for value in cells[key]]

    columns: dict[str, Sequence[object]] = {
        "Cell": range(1, len(cells["method"]) + 1),
        "Voltage (V)": plain("voltage_v", 3),
        "Charge (%)": bounded("soc_pct", "soc_sigma_pct", 0),
        "Capacity (Ah)": bounded("capacity_ah", "capacity_sigma_ah", digits),
        "Resistance (mΩ)": plain("resistance_mohm", 2),
        "To balance, take out (Ah)": plain("bleed_ah", digits),
    }
    columns = {title: column for title, column in columns.items() if any(column)}
    if columns:
        page.section("Every cell at the last reading")
        page.table(list(columns), zip(*columns.values(), strict=True))


def _methods(page: Page, snapshot: Snapshot, trace: Trace, times: TimeAxis) -> None:
    measured = [event for event in trace.events if "capacity_ah" in event.data]
    if measured:
        page.section(
            "Each measurement of the capacity",
            "Each point is the usual cell's capacity, with its ±. The colour says what it was measured from.",
        )
        with page.figure(times.label, "Ah") as axes:
            for method, words in METHOD_WORDS.items():
                if events := [event for event in measured if event.data["method"] == method]:
                    middle, sigma = (
                        np.nanmedian(np.array([event.data[key] for event in events], float), axis=1)
                        for key in ("capacity_ah", "capacity_sigma_ah")
                    )
                    places = times.places([event.time_s for event in events], axes)
                    axes.errorbar(places, middle, 2 * sigma, fmt="o", ms=3, lw=0.7, label=words.capitalize())
    if not snapshot.pack.extremes_only and np.isfinite(snapshot.alignment.soc).any():
        page.section("The pack's voltage at rest", "The sum of the cells' own curves, over what the pack can use.")
        with page.figure("State of charge (%)", "V") as axes:
            soc = np.linspace(0, 1, 101)
            axes.plot(100 * soc, snapshot.alignment.pack_ocv_v(snapshot.cell_ocv, soc), color=BLUE)
    if fits := [event.data for event in measured if "parameters" in event.data]:
        page.section("Fitted impedance spectrum", f"Of cell {fits[-1]['cell']} at half charge, from 0.1 mHz to 1 Hz.")
        with page.figure("Real part (milliohm)", "Minus imaginary part (milliohm)") as axes:
            impedance = 1000 * impedance_ohm(fits[-1]["parameters"], np.geomspace(1e-4, 1, 50), 0.5)
            axes.plot(impedance.real, -impedance.imag, ".-", color=BLUE)
        page.table(list(fits[-1]["parameters"]), [list(fits[-1]["parameters"].values())])
    if trace.events:
        page.section("Events")
        page.table([], [[times.words(event.time_s), event.text] for event in trace.events])


def replay_page(
    name: str,
    snapshot: Snapshot,
    trace: Trace,
    times: TimeAxis,
    summary: dict[str, list[str]],
    taken: list[tuple[str, str]],
) -> str:
    page = Page(name, times.span_words())
    for heading, sentences in summary.items():
        page.answer(heading, sentences)
    page.note(PLUS_MINUS)
    _fade(page, snapshot, times)
    _charge(page, trace, times)
    if not snapshot.pack.extremes_only:
        _against_the_others(page, snapshot, trace, times)
        _capacities(page, snapshot)
    _evidence(page, snapshot, times)
    _cell_table(page, snapshot)
    if taken:
        page.section("What was read", "If one of these is wrong, name the right one with --column.")
        page.table([], taken)
    _methods(page, snapshot, trace, times)
    return page.html()
