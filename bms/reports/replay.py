"""The report of `bms replay`: the answer first, then its evidence, and the methods last."""

import warnings
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from bms.core.digits import with_error
from bms.core.health.curves.dischargefit import impedance_ohm
from bms.core.health.measurement import METHOD_WORDS
from bms.core.jobs import ROUTINE, Event
from bms.core.screen.suspects import HIGHEST_V, LOWEST_V
from bms.core.snapshot import Snapshot
from bms.outputs.fields import cell_columns
from bms.outputs.words import PLUS_MINUS, TREND_WORDS
from bms.reports.page import Page
from bms.reports.timeaxis import TimeAxis
from bms.reports.trace import Trace

BLUE, GREY, GREEN, PURPLE = "#2f6fde", "#b8c0cc", "#1a9e6c", "#8a3fd1"
MOST_NAMED_CELLS = 4
MOST_DRAWN_CELLS = 200


def _named_cells(snapshot: Snapshot) -> list[int]:
    """Those that the words name."""
    health = snapshot.health
    numbers = [*(finding.cell for finding in snapshot.findings), health.limiting_cell, health.replace_cell]
    return list(dict.fromkeys(filter(None, numbers)))[:MOST_NAMED_CELLS]


def _mark_named(axes: Axes, snapshot: Snapshot) -> None:
    """In a chart with the cells along it."""
    axes.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    if named := _named_cells(snapshot):
        label = f"Named above: cell{'s' * (len(named) > 1)} {', '.join(map(str, named))}"
        axes.plot(
            named, [1] * len(named), "v", color=PURPLE, transform=axes.get_xaxis_transform(), clip_on=False, label=label
        )


def _comparison(page: Page, snapshot: Snapshot) -> None:
    found = snapshot.health.cells.deviations
    charts = (("voltage at no load", "mV"), ("resistance", "milliohm"))
    for kind in np.flatnonzero(found.is_checked):
        what, unit = charts[kind]
        page.section(f"Each cell's {what}", "Each point is a cell less the usual (median) one, with its ±.")
        with page.figure("Cell", f"Above the usual cell ({unit})") as axes:
            numbers = np.arange(1, found.value.shape[1] + 1)
            axes.errorbar(
                numbers, 1000 * found.value[kind], 2000 * found.sigma[kind], fmt="o", ms=2.5, lw=0.6, color=BLUE
            )
            _mark_named(axes, snapshot)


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
    named = dict.fromkeys([*_named_cells(snapshot), int(furthest[0]) + 1])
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
        _mark_named(axes, snapshot)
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
        _mark_named(axes, snapshot)


def _evidence(page: Page, snapshot: Snapshot, times: TimeAxis) -> None:
    for finding in (finding for finding in snapshot.findings if finding.trend):
        since = times.words(finding.since_s + snapshot.time_s - snapshot.clock_s)
        page.section(f"The evidence on cell {finding.cell}", f"{finding.text} It began about {since}.")
        with page.figure(times.label, TREND_WORDS[finding.cause]) as axes:
            times_s = snapshot.time_s + np.linspace(-finding.trend_s, 0, len(finding.trend))
            axes.plot(times.places(times_s, axes), finding.trend, ".-", color=BLUE)


def _cell_table(page: Page, snapshot: Snapshot) -> None:
    cells = cell_columns(snapshot)
    named = _named_cells(snapshot)
    digits = 1 if snapshot.pack.rated_ah >= 10 else 3

    def bounded(key: str, sigma_key: str) -> list[str | None]:
        pairs = zip(cells[key], cells[sigma_key], strict=True)
        return [None if value is None else with_error(value, sigma, "") for value, sigma in pairs]

    def plain(key: str, digits: int) -> list[str | None]:
        return [None if value is None else f"{value:.{digits}f}" for value in cells[key]]

    columns: dict[str, Sequence[object]] = {
        "Cell": [f"{n}{' ◆' * (n in named)}" for n in range(1, len(cells["method"]) + 1)],
        "Module": cells["module"],
        "Rank": cells["rank"],
        "Voltage (V)": plain("voltage_v", 3),
        "Charge (%)": bounded("soc_pct", "soc_sigma_pct"),
        "Capacity (Ah)": bounded("capacity_ah", "capacity_sigma_ah"),
        "At no load, against the usual cell (mV)": bounded("rest_deviation_mv", "rest_deviation_sigma_mv"),
        "Resistance against it (mΩ)": bounded("resistance_deviation_mohm", "resistance_deviation_sigma_mohm"),
        "Resistance (mΩ)": plain("resistance_mohm", 2),
        "To balance, take out (Ah)": plain("bleed_ah", digits),
    }
    columns = {title: column for title, column in columns.items() if any(column)}
    if columns:
        page.section("Every cell at the last reading", "Rank 1 is the weakest. ◆ marks the cells that are named above.")
        page.table(list(columns), zip(*columns.values(), strict=True))


def _measurements(page: Page, snapshot: Snapshot, measured: list[Event], times: TimeAxis) -> None:
    page.section(
        "Each measurement of the capacity",
        "Each point is the usual cell's capacity, with its ±, and its colour says what it was measured from. The band "
        "is the answer at the end. A crossed point lies outside it, even allowing for wear: it was outweighed.",
    )
    cells, fade = snapshot.health.cells, snapshot.health.fade
    answer_ah, answer_sigma_ah = np.median(cells.capacity_ah), np.median(cells.sigma_ah)
    time_s = np.array([event.time_s for event in measured])
    usual_ah, sigma_ah = (
        np.nanmedian(np.array([event.data[key] for event in measured], float), axis=1)
        for key in ("capacity_ah", "capacity_sigma_ah")
    )
    worn_ah = np.interp(time_s, [fade.since_s, snapshot.time_s], [fade.lost_ah, 0]) if fade else 0.0
    is_outweighed = abs(usual_ah - worn_ah - answer_ah) > 2 * answer_sigma_ah
    with page.figure(times.label, "Ah") as axes:
        places = np.asarray(times.places(time_s, axes))
        axes.axhspan(answer_ah - 2 * answer_sigma_ah, answer_ah + 2 * answer_sigma_ah, color=GREY, alpha=0.35, lw=0)
        for method, words in METHOD_WORDS.items():
            own = np.array([event.data["method"] == method for event in measured])
            if own.any():
                label = words.capitalize()
                axes.errorbar(places[own], usual_ah[own], 2 * sigma_ah[own], fmt="o", ms=3, lw=0.7, label=label)
        if is_outweighed.any():
            axes.plot(places[is_outweighed], usual_ah[is_outweighed], "kx", ms=7, mew=0.8, label="Outweighed")


def _events(page: Page, events: Sequence[Event], times: TimeAxis) -> None:
    notable, routine = (
        [[times.words(event.time_s), event.text] for event in events if (event.kind in ROUTINE) == is_routine]
        for is_routine in (False, True)
    )
    page.section("Events")
    page.table([], notable)
    if routine:
        with page.folded(f"Rests and single measurements ({len(routine)})"):
            page.table([], routine)


def _methods(page: Page, snapshot: Snapshot, trace: Trace, times: TimeAxis) -> None:
    if measured := [event for event in trace.events if "capacity_ah" in event.data]:
        _measurements(page, snapshot, measured, times)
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
        _events(page, list(trace.events), times)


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
        _comparison(page, snapshot)
        _capacities(page, snapshot)
    _evidence(page, snapshot, times)
    _cell_table(page, snapshot)
    if taken:
        page.section("What was read", "If one of these is wrong, name the right one with --column.")
        page.table([], taken)
    _methods(page, snapshot, trace, times)
    return page.html()
