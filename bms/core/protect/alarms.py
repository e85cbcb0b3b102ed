"""Alarms at two levels, each with a delay and hysteresis."""

import math
from dataclasses import dataclass

import numpy as np

from bms.core.jobs import Outbox
from bms.core.numeric import Records, inlined, record
from bms.core.screen.step import ScreenArrays
from bms.core.settings import Levels, Pack

LEVELS = ("clear", "warning", "critical")
CHARGE, DISCHARGE = 1, 2  # the directions that a critical alarm stops
CHARGING_C_RATE = 0.02  # design: a smaller current in frost raises no alarm
_WORDS = {
    "high_voltage": "Cell {cell} is at {value:.3f} V",
    "low_voltage": "Cell {cell} is at {value:.3f} V",
    "spread": "The cells are {value:.3f} V apart, cell {cell} furthest",
    "high_temperature": "The pack is at {value:.0f} C",
    "low_temperature": "The pack is at {value:.0f} C",
    "cold_charge": "Charging at {value:.0f} C",
    "charge_current": "Charging at {value:.1f} A",
    "discharge_current": "Discharging at {value:.1f} A",
    "drifting_cell": "Cell {cell} is drifting from its neighbours",
    "stale_data": "No fresh data from {source}",
}
NAMES = (*_WORDS, "battery_fault")  # only a managed battery raises the last


@dataclass(frozen=True)
class Alarm:
    name: str
    level: str
    cell: int | None
    text: str
    stops: int = CHARGE | DISCHARGE  # the directions that it stops if it is critical


def announce(outbox: Outbox, name: str, alarm: Alarm | None) -> None:
    """None has cleared."""
    title = name.replace("_", " ")
    text = f"{alarm.level.capitalize()}, {title}: {alarm.text}." if alarm else f"The {title} alarm has cleared."
    outbox.say("alarm", text, name=name, level=alarm.level if alarm else LEVELS[0], cell=alarm and alarm.cell)


RULE = record(
    "sign",  # -1 if low values are the bad ones
    "warning",
    "critical",
    "hysteresis",
    "delay_s",
    "warning_s",  # for how long each threshold has been passed
    "critical_s",
    "calm_s",
    "value",  # at the last change
    stops=np.int64,
    level=np.int64,
    cell=np.int64,  # from 1; 0 for none
    changed=bool,  # and has yet to be put into words
)


@inlined
def _beyond_s(so_far_s: float, passed: float, step_s: float) -> float:
    """The delay counts from the first reading beyond, however long the step before it was."""
    return (so_far_s + step_s if so_far_s else 1e-9) if passed >= 0 else 0.0


@inlined
def _follow(rule: Records, value: float, cell: int, step_s: float) -> None:
    """A level is entered, and left, only after the delay."""
    over_warning = rule.sign * (value - rule.warning)
    over_critical = rule.sign * (value - rule.critical)
    rule.warning_s = _beyond_s(rule.warning_s, over_warning, step_s)
    rule.critical_s = _beyond_s(rule.critical_s, over_critical, step_s)
    raised = 2 if rule.critical_s > rule.delay_s else 1 if rule.warning_s > rule.delay_s else 0
    held = 2 if over_critical > -rule.hysteresis else 1 if over_warning > -rule.hysteresis else 0
    rule.calm_s = rule.calm_s + step_s if held < rule.level else 0.0
    level = max(raised, held if rule.calm_s > rule.delay_s else rule.level)
    another_is_worst = level > 0 and cell != rule.cell and (rule.critical_s if level == 2 else rule.warning_s) > 0
    if level != rule.level or another_is_worst:
        rule.level = level
        rule.value = value
        rule.cell = cell
        rule.changed = True


@inlined
def _cells(screen: ScreenArrays, drifting_cell: int, missing: int) -> tuple[int, ...]:
    """The cell that each alarm would name, in the order of NAMES."""
    summary = screen.summary[0]
    extremes = screen.extremes[0]
    low_cell = extremes.lowest if extremes.cells else summary.min_cell + 1
    high_cell = extremes.highest if extremes.cells else summary.max_cell + 1
    furthest = high_cell if summary.max_v - summary.mean_v > summary.mean_v - summary.min_v else low_cell
    absent = summary.absent_cell + 1 if missing == 1 and summary.live and not extremes.cells else 0
    return high_cell, low_cell, furthest, 0, 0, 0, 0, 0, drifting_cell, absent


@inlined
def watch_alarms(
    rules: Records, screen: ScreenArrays, step_s: float, current_a: float, drifting_cell: int, missing: int
) -> tuple[int, bool]:
    """Returns the directions that are stopped, and whether an alarm has changed. An unknown value changes nothing.

    `drifting_cell` is the first such, or 0. `missing` is the level that a lack of data calls for.
    """
    summary = screen.summary[0]
    heat = screen.temperatures[0]
    low_v = summary.min_v if summary.live else math.nan
    high_v = summary.max_v if summary.live else math.nan
    charging_c = heat.min_c if current_a > CHARGING_C_RATE * screen.own[0].rated_ah else 1e9  # or else warm
    values = (  # in the order of NAMES
        high_v,
        low_v,
        high_v - low_v,
        heat.alarm_max_c,
        heat.alarm_min_c,
        charging_c,
        current_a,
        -current_a,
        float(drifting_cell),
        float(missing),
    )
    cells = _cells(screen, drifting_cell, missing)
    stopped = 0
    changed = False
    for n in range(len(rules)):
        if not math.isnan(values[n]):
            _follow(rules[n], values[n], cells[n], step_s)
        stopped |= rules[n].stops * (rules[n].level == 2)
        changed |= rules[n].changed
    return stopped, changed


def _rules(pack: Pack) -> Records:
    given = pack.alarms
    both = CHARGE | DISCHARGE
    freezing_c = pack.limits.charge_temperature_c[0]
    cold_c, hot_c = pack.limits.discharge_temperature_c
    top_v = pack.max_v
    low_v = pack.min_v
    in_a = pack.max_charge_a
    out_a = pack.max_discharge_a
    # The user's levels; sign; default warning, critical, hysteresis and delay; what a critical alarm stops
    table: dict[str, tuple[Levels, int, float, float, float, float, int]] = {
        "high_voltage": (given.high_voltage_v, 1, top_v + 0.02, top_v + 0.05, 0.02, 2, CHARGE),
        "low_voltage": (given.low_voltage_v, -1, low_v, low_v - 0.1, 0.1, 2, DISCHARGE),
        "spread": (given.spread_v, 1, 0.2 * (top_v - low_v), math.inf, 0.03, 120, both),
        "high_temperature": (given.high_temperature_c, 1, hot_c - 10, hot_c, 3, 5, both),
        "low_temperature": (given.low_temperature_c, -1, cold_c + 5, cold_c, 3, 5, both),
        "cold_charge": (given.cold_charge_c, -1, freezing_c, freezing_c - 3, 2, 10, CHARGE),
        "charge_current": (given.charge_current_a, 1, 1.1 * in_a, 1.5 * in_a, 0.05 * in_a, 10, CHARGE),
        "discharge_current": (given.discharge_current_a, 1, 1.1 * out_a, 1.5 * out_a, 0.05 * out_a, 10, DISCHARGE),
        "drifting_cell": (Levels(), 1, 1, math.inf, 0.5, 0, both),
        "stale_data": (Levels(), 1, 1, 2, 0.5, 0, both),
    }
    rules: Records = np.zeros(len(table), RULE)
    for rule, (own, sign, warning, critical, hysteresis, delay_s, stops) in zip(rules, table.values(), strict=True):
        rule.sign = sign
        rule.warning = warning if own.warning is None else own.warning
        rule.critical = critical if own.critical is None else own.critical
        rule.hysteresis = hysteresis
        rule.delay_s = delay_s if own.delay_s is None else own.delay_s
        rule.stops = stops
    return rules


def _in_words(name: str, rule: Records, unnamed: str) -> Alarm:
    cell = int(rule.cell) or None
    source = f"cell {cell}" if cell else "the current sensor, the cells or the thermometers"
    words = _WORDS[name].format(value=rule.value, cell=cell, source=source)
    words = words.replace("Cell None", unnamed).replace(", cell None furthest", "")
    return Alarm(name, LEVELS[rule.level], cell, words, int(rule.stops))


class Alarms:
    def __init__(self, pack: Pack, outbox: Outbox) -> None:
        self.rules = _rules(pack)
        self._outbox = outbox
        self._unnamed = "The mean cell" if pack.voltage_only else "A cell"
        self._alarms: dict[str, Alarm | None] = dict.fromkeys(_WORDS)
        self.active: tuple[Alarm, ...] = ()

    def take_news(self) -> None:
        for n in np.flatnonzero(self.rules["changed"]):
            name, rule = NAMES[n], self.rules[n]
            rule.changed = False
            before = self._alarms[name]
            self._alarms[name] = alarm = _in_words(name, rule, self._unnamed) if rule.level else None
            if (before and before.level) != (alarm and alarm.level):
                announce(self._outbox, name, alarm)
        self.active = tuple(filter(None, self._alarms.values()))
