"""The electrode model: a cell's open-circuit voltage from its two electrodes (Dubarry et al. 2015).

    V(q) = U_p(y) - U_n(x)        x = q / Q_n        y = (Q_Li - q) / Q_p

q is the charge in the negative electrode, x and y are the electrodes' lithiations, Q_n and Q_p are their capacities,
and Q_Li is the lithium that moves between them. The cell is empty at q_0 and full at q_100, where V meets the cut-offs,
and its capacity is q_100 - q_0. Ageing lowers Q_Li (loss of lithium inventory), Q_n and Q_p (loss of active material).

Only the part of each electrode that a new cell uses is known. So x and y are scaled to that part: a new cell has
Q_n = Q_p = Q_Li = 1, and is full at x = 1 and y = 0.
"""

import math
from collections.abc import Iterable, Sequence
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np

from bms.core.cell.chemistry import Properties
from bms.core.cell.model import OCV_SOC, CellModel
from bms.core.numeric import Floats, inlined, kernel

SLOPE_STEPS = 2  # numerical: a slope is taken over this many steps of a potential's grid, to each side
LEAST_RISE_V = 2e-9  # numerical: from one point of a curve to the next
RISE_ORIGIN = 200  # numerical: the point that this leaves as it is
AGED_CHARGE = np.linspace(-0.05, 1.15, 1201)  # numerical: the values of q over which an aged cell's OCV is found

# Graphite against lithium, over its true lithiation. It is the mean of both directions.
GRAPHITE_PLATEAU_V = 0.0895  # paper: fitted to Rehm et al. 2025
GRAPHITE_FOOT_V = 0.6565  # paper: likewise; the height of the rise as its last lithium goes
GRAPHITE_FOOT_WIDTH = 0.0134  # paper: likewise
GRAPHITE_STAGES = ((0.0912, 0.1585, 0.0595), (0.038, 0.5074, 0.0456))  # paper: each step's volts, lithiation and width

# Splitting a measured OCV into its electrodes
SMOOTH_SOC = (0.12, 0.9)  # design: a layered oxide's potential is smooth between these
GRAPHITE_STARTS = np.arange(-0.04, 0.04, 0.005)  # numerical: its true lithiations at 0 % that are tried
GRAPHITE_SPANS = np.arange(0.6, 0.96, 0.01)  # numerical: and how far it goes from there to 100 %
PLATEAU_SLOPE_V = 0.015  # paper: the most that a positive with a plateau rises over all SOC (Rehm et al. 2025)
OXIDE_SLOPE_V = 0.5  # paper: likewise, a layered oxide
JOIN_POINTS = 10  # numerical: of OCV_SOC, to each side of where the positive's slope is taken
TOP_POINTS = 20  # design: of OCV_SOC; the rise of a cell's last tenth is the positive's


class Potential(NamedTuple):
    """An electrode against lithium, on an even grid of its state of charge: x for the negative, 1 - y for the positive.

    Beyond the grid, it goes on straight. Compiled code reads it with `voltage_of` and `slope_of`.
    """

    first: float
    step: float
    voltage_v: Floats
    slope_v: Floats

    @classmethod
    def on_grid(cls, first: float, step: float, voltage_v: Floats) -> "Potential":
        voltage_v = np.array(voltage_v, float)  # the one kind of array that the kernels are compiled for
        inner_v = (voltage_v[2 * SLOPE_STEPS :] - voltage_v[: -2 * SLOPE_STEPS]) / (2 * SLOPE_STEPS * step)
        slope_v = np.concatenate([inner_v[:1].repeat(SLOPE_STEPS), inner_v, inner_v[-1:].repeat(SLOPE_STEPS)])
        return cls(float(first), float(step), voltage_v, slope_v)

    @classmethod
    def over_soc(cls, voltage_v: Floats) -> "Potential":
        """From values on OCV_SOC. One step of that is too noisy a slope to go on along, so two are taken."""
        below_v = voltage_v[0] - (voltage_v[2] - voltage_v[0]) / 2
        above_v = voltage_v[-1] + (voltage_v[-1] - voltage_v[-3]) / 2
        return cls.on_grid(-OCV_SOC[1], OCV_SOC[1], np.concatenate([[below_v], voltage_v, [above_v]]))

    def _read(self, state: Floats, slopes: bool) -> Floats:
        found = np.array(state, float, order="C")
        _read_off(self, found.reshape(-1), slopes)
        return found

    def at(self, state: Floats) -> Floats:
        return self._read(state, slopes=False)

    def slope_at(self, state: Floats) -> Floats:
        return self._read(state, slopes=True)

    def counted_from(self, origin: float) -> "Potential":
        return self._replace(first=float(self.first - origin))


@inlined
def _locate(potential: Potential, state: float) -> tuple[np.uint64, float]:
    """The point below, and the share of the way to the next."""
    steps = (state - potential.first) * (1 / potential.step)
    index = int(min(steps, len(potential.voltage_v) - 2.0)) if steps > 0 else 0
    return np.uint64(index), steps - index  # unsigned: no wrap-around check


@inlined
def voltage_of(potential: Potential, state: float) -> float:
    index, share = _locate(potential, state)
    below_v: float = potential.voltage_v[index]
    above_v: float = potential.voltage_v[index + np.uint64(1)]
    return below_v + share * (above_v - below_v)


@inlined
def slope_of(potential: Potential, state: float) -> float:
    """At the nearest point."""
    index, share = _locate(potential, state)
    slope_v: float = potential.slope_v[index + np.uint64(share > 0.5)]
    return slope_v


@kernel
def _read_off(potential: Potential, states: Floats, slopes: bool) -> None:
    """Replace each state with the voltage there, or with its slope."""
    for n in range(len(states)):
        states[n] = slope_of(potential, states[n]) if slopes else voltage_of(potential, states[n])


class Balance(NamedTuple):
    """Shares of the new cell's capacity."""

    Q_n: float = 1.0
    Q_p: float = 1.0
    Q_Li: float = 1.0


class Window(NamedTuple):
    """One cell between its cut-offs."""

    q_0: float
    capacity: float
    ocv_v: Floats  # over OCV_SOC

    @classmethod
    def of(cls, voltage_v: Floats, cut_offs_v: tuple[float, float], q: Floats) -> "Window":
        """From a rising OCV over `q`."""
        q_0, q_100 = np.interp(cut_offs_v, voltage_v, q).tolist()
        return cls(q_0, q_100 - q_0, np.interp(q_0 + OCV_SOC * (q_100 - q_0), q, voltage_v))


@kernel
def _fill_rising(voltage_v: Floats, rising_v: Floats) -> None:
    lowest_to_come_v = math.inf
    for n in range(len(voltage_v) - 1, -1, -1):
        lowest_to_come_v = min(voltage_v[n], lowest_to_come_v)
        rising_v[n] = lowest_to_come_v
    highest_so_far_v = -math.inf
    for n in range(len(voltage_v)):
        highest_so_far_v = max(voltage_v[n], highest_so_far_v)
        rising_v[n] = (highest_so_far_v + rising_v[n]) / 2 + LEAST_RISE_V * (n - RISE_ORIGIN)


def rising(voltage_v: Floats) -> Floats:
    """The nearest curve that rises at every point, so that it can be inverted."""
    rising_v = np.empty(len(voltage_v))
    _fill_rising(voltage_v, rising_v)
    return rising_v


class Electrodes(NamedTuple):
    U_p: Potential
    U_n: Potential

    @classmethod
    def of(cls, model: CellModel) -> "Electrodes":
        return cls(Potential.over_soc(model.ocv + model.negative), Potential.over_soc(model.negative))

    def ocv_v(self, balance: Balance, q: Floats) -> Floats:
        """`q` must rise."""
        x = q / balance.Q_n
        y = (balance.Q_Li - q) / balance.Q_p
        return rising(self.U_p.at(1 - y) - self.U_n.at(x))

    def window(self, balance: Balance, cut_offs_v: tuple[float, float], q: Floats) -> Window:
        """`q` is a fine grid that reaches past both ends."""
        return Window.of(self.ocv_v(balance, q), cut_offs_v, q)


def aged_windows(model: CellModel, losses: Iterable[Sequence[float]]) -> list[Window]:
    """For pairs of a loss of lithium and a loss of the negative electrode, as shares of the model's capacity.

    To lose both electrodes and lithium alike only shrinks a cell. Each of these losses moves one electrode alone, so a
    grid of them has few potentials to read.
    """
    U_p, U_n = Electrodes.of(model)
    positive_v = cache(lambda lithium_loss: U_p.at(AGED_CHARGE + lithium_loss))
    negative_v = cache(lambda negative_loss: U_n.at(AGED_CHARGE / (1 - negative_loss)))
    curves_v = (rising(positive_v(lithium_loss) - negative_v(negative_loss)) for lithium_loss, negative_loss in losses)
    return [Window.of(voltage_v, (model.ocv[0], model.ocv[-1]), AGED_CHARGE) for voltage_v in curves_v]


def graphite_v(lithiation: Floats, blur: float = 1.0) -> Floats:
    """In a cell that is not filled evenly, the steps between its stages are wider by the factor `blur`."""
    steps_v = sum(
        height_v * (1 - np.tanh((lithiation - centre) / (width * blur))) / 2
        for height_v, centre, width in GRAPHITE_STAGES
    )
    return np.asarray(GRAPHITE_PLATEAU_V + GRAPHITE_FOOT_V * np.exp(-lithiation / GRAPHITE_FOOT_WIDTH) + steps_v)


@cache
def _graphite_candidates() -> tuple[Floats, Floats]:
    """The lithiation and the potential of each, as [candidate, SOC]."""
    lithiation = np.array([start + span * OCV_SOC for start, span in product(GRAPHITE_STARTS, GRAPHITE_SPANS)])
    return lithiation, graphite_v(lithiation)


def _graphite_within(ocv_v: Floats) -> Floats:
    """The steps in the OCV say where graphite's stages lie: where they leave the smoothest positive."""
    smooth = (SMOOTH_SOC[0] < OCV_SOC) & (SMOOTH_SOC[1] > OCV_SOC)
    lithiation, negative_v = _graphite_candidates()
    squared_residuals = np.polyfit(OCV_SOC[smooth], (ocv_v + negative_v).T[smooth], 3, full=True)[1]
    return graphite_v(lithiation[squared_residuals.argmin()].clip(0))


def negative_within(ocv_v: Floats, properties: Properties) -> Floats:
    """U_n over OCV_SOC. Under `negative_foot_soc`, U_p is taken to be straight, and the rest of the OCV to be U_n's."""
    negative_v = np.full(len(ocv_v), GRAPHITE_PLATEAU_V)
    if properties.negative == "graphite" and not properties.plateau:
        negative_v = _graphite_within(ocv_v)
    positive_v = ocv_v + negative_v
    join = int(np.searchsorted(OCV_SOC, properties.negative_foot_soc))
    below = join - JOIN_POINTS
    above = join + JOIN_POINTS
    slope_v = (positive_v[above] - positive_v[below]) / (OCV_SOC[above] - OCV_SOC[below])
    slope_v = np.clip(slope_v, 0, PLATEAU_SLOPE_V if properties.plateau else OXIDE_SLOPE_V)
    straight_v = positive_v[join] + slope_v * (OCV_SOC - OCV_SOC[join])
    negative_v[:join] = (straight_v - ocv_v)[:join]
    negative_v[-TOP_POINTS:] = negative_v[-TOP_POINTS]
    return np.asarray(np.maximum.accumulate(negative_v[::-1])[::-1])
