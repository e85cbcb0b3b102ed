"""Alarms at two levels, each with a delay and hysteresis."""

import math
from dataclasses import dataclass

from bms.estimate.readings import Summary
from bms.settings import Levels, Pack
from bms.work import Outbox

LEVELS = ("clear", "warning", "critical")
CHARGE, DISCHARGE = 1, 2  # the directions that a critical alarm stops
NAMES = (
    "high_voltage",
    "low_voltage",
    "spread",
    "high_temperature",
    "low_temperature",
    "cold_charge",
    "charge_current",
    "discharge_current",
    "drifting_cell",
    "stale_data",
)


@dataclass(frozen=True)
class Alarm:
    name: str
    level: str
    cell: int | None
    text: str


@dataclass(slots=True)
class _Rule:
    name: str
    words: str  # with {value} and {cell}
    sign: int  # -1 if low values are the bad ones
    warning: float
    critical: float
    hysteresis: float
    delay_s: float
    stops: int
    level: int = 0
    beyond_s: tuple[float, float] = (0.0, 0.0)  # for how long each threshold has been passed
    calm_s: float = 0.0
    alarm: Alarm | None = None

    def next_level(self, value: float, step_s: float) -> int:
        """A level is entered, and left, only after the delay. An unknown value changes nothing."""
        if math.isnan(value):
            return self.level
        passed = [self.sign * (value - threshold) for threshold in (self.warning, self.critical)]
        # A single long step is one reading, which could be a glitch.
        warning_s, critical_s = (
            (so_far_s + step_s if so_far_s else 1e-9) if by >= 0 else 0.0
            for so_far_s, by in zip(self.beyond_s, passed, strict=True)
        )
        self.beyond_s = warning_s, critical_s
        raised = 2 if critical_s > self.delay_s else 1 if warning_s > self.delay_s else 0
        held = 2 if passed[1] > -self.hysteresis else 1 if passed[0] > -self.hysteresis else 0
        self.calm_s = self.calm_s + step_s if held < self.level else 0.0
        return max(raised, held if self.calm_s > self.delay_s else self.level)


def _rules(pack: Pack) -> list[_Rule]:
    given, both = pack.alarms, CHARGE | DISCHARGE
    (coldest_charge_c, _), (coldest_c, hottest_c) = (
        pack.limits.charge_temperature_c,
        pack.limits.discharge_temperature_c,
    )
    span_v = pack.max_v - pack.min_v
    table: list[tuple[Levels, str, int, float, float, float, float, int]] = [
        (given.high_voltage_v, "Cell {cell} is at {value:.3f} V", 1, pack.max_v + 0.02, pack.max_v + 0.05, 0.02, 2, CHARGE),
        (given.low_voltage_v, "Cell {cell} is at {value:.3f} V", -1, pack.min_v, pack.min_v - 0.1, 0.1, 2, DISCHARGE),
        (given.spread_v, "The cells are {value:.3f} V apart, cell {cell} furthest", 1, 0.2 * span_v, math.inf, 0.03, 120, both),
        (given.high_temperature_c, "The pack is at {value:.0f} C", 1, hottest_c - 10, hottest_c, 3, 5, both),
        (given.low_temperature_c, "The pack is at {value:.0f} C", -1, coldest_c + 5, coldest_c, 3, 5, both),
        (given.cold_charge_c, "Charging at {value:.0f} C", -1, coldest_charge_c, coldest_charge_c - 3, 2, 10, CHARGE),
        (given.charge_current_a, "Charging at {value:.1f} A", 1, 1.1 * pack.max_charge_a, 1.5 * pack.max_charge_a, 0.05 * pack.max_charge_a, 10, CHARGE),
        (given.discharge_current_a, "Discharging at {value:.1f} A", 1, 1.1 * pack.max_discharge_a, 1.5 * pack.max_discharge_a, 0.05 * pack.max_discharge_a, 10, DISCHARGE),
        (Levels(), "Cell {cell} is drifting from its neighbours", 1, 1, math.inf, 0.5, 0, both),
        (Levels(), "No fresh data from {cell}", 1, 1, 2, 0.5, 0, both),
    ]  # fmt: skip
    return [
        _Rule(
            name, words, sign,
            warning if own.warning is None else own.warning, critical if own.critical is None else own.critical,
            hysteresis, delay_s if own.delay_s is None else own.delay_s, stops,
        )
        for name, (own, words, sign, warning, critical, hysteresis, delay_s, stops) in zip(NAMES, table, strict=True)
    ]  # fmt: skip


class Alarms:
    def __init__(self, pack: Pack, outbox: Outbox) -> None:
        self._rules, self._outbox = _rules(pack), outbox
        self.active: tuple[Alarm, ...] = ()
        self.stopped = 0
        self._charging_a = 0.02 * pack.rated_ah

    def step(
        self, step_s: float, voltages: Summary, heat_c: tuple[float, float], current_a: float,
        drifting: tuple[int, ...], missing: int,
    ) -> None:  # fmt: skip
        """`missing` is the level that a lack of data calls for."""
        low_v, high_v = (voltages.min_v, voltages.max_v) if voltages.live else (math.nan, math.nan)
        low_cell, high_cell = voltages.min_cell + 1, voltages.max_cell + 1
        furthest = high_cell if high_v - voltages.mean_v > voltages.mean_v - low_v else low_cell
        charging_c = heat_c[0] if current_a > self._charging_a else math.inf
        absent = voltages.absent_cell + 1 if missing == 1 and voltages.absent_cell >= 0 else None
        # Both in the order of NAMES
        values = (
            high_v,
            low_v,
            high_v - low_v,
            heat_c[1],
            heat_c[0],
            charging_c,
            current_a,
            -current_a,
            len(drifting),
            missing,
        )
        cells = high_cell, low_cell, furthest, None, None, None, None, None, drifting[0] if drifting else None, absent
        for rule, value, cell in zip(self._rules, values, cells, strict=True):
            calm = rule.sign * (value - rule.warning) < 0 and rule.sign * (value - rule.critical) < 0
            if calm and not rule.level:
                rule.beyond_s = (0.0, 0.0)
            elif (level := rule.next_level(value, step_s)) != rule.level:
                self._change(rule, level, value, cell)

    def _change(self, rule: _Rule, level: int, value: float, cell: int | None) -> None:
        who = (
            cell
            if rule.name != "stale_data"
            else f"cell {cell}"
            if cell
            else "the current sensor, the cells or the thermometers"
        )
        words = rule.words.format(value=value, cell=who)
        rule.level, rule.alarm = level, Alarm(rule.name, LEVELS[level], cell, words) if level else None
        title = rule.name.replace("_", " ")
        text = f"{LEVELS[level].capitalize()}, {title}: {words}." if level else f"The {title} alarm has cleared."
        self._outbox.say("alarm", text, name=rule.name, level=LEVELS[level], cell=cell if level else None)
        self.active = tuple(rule.alarm for rule in self._rules if rule.alarm)
        self.stopped = 0
        for other in self._rules:
            self.stopped |= other.stops * (other.level == 2)
