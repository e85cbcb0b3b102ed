"""The electrode model: a cell's open-circuit voltage from its two electrodes (Dubarry et al. 2015).

    V(q) = U_p(y) - U_n(x)        x = q / Q_n        y = (Q_Li - q) / Q_p

q is the charge in the negative electrode, x and y are the electrodes' lithiations, Q_n and Q_p are their capacities,
and Q_Li is the lithium that moves between them. The cell is empty at q_0 and full at q_100, where V meets the cut-offs,
and its capacity is q_100 - q_0. Ageing lowers Q_Li (loss of lithium inventory), Q_n and Q_p (loss of active material).

Only the part of each electrode that a new cell uses is known. So x and y are scaled to that part: a new cell has
Q_n = Q_p = Q_Li = 1, and is full at x = 1 and y = 0.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from bms.core.cell.chemistry import Properties
from bms.core.cell.model import OCV_SOC, CellModel
from bms.core.numeric import Floats, kernel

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


@kernel
def _read_off(table: Floats, first: float, step: float, states: Floats, nearest: bool) -> None:
    """Replace each state with the table's value there: on a straight line, or that of the nearest point."""
    for n in range(len(states)):
        steps = (states[n] - first) / step
        index = int(min(steps, len(table) - 2.0)) if steps > 0 else 0
        share = steps - index
        if nearest:
            states[n] = table[index + (share > 0.5)]
        else:
            states[n] = table[index] + share * (table[index + 1] - table[index])


@dataclass(frozen=True)
class Potential:
    """An electrode against lithium, on an even grid of its state of charge: x for the negative, 1 - y for the positive.

    Beyond the grid, it goes on straight.
    """

    first: float
    step: float
    voltage_v: Floats

    @classmethod
    def over(cls, grid: Floats, voltage_v: Floats) -> "Potential":
        return cls(float(grid[0]), float(grid[-1] - grid[0]) / (len(grid) - 1), voltage_v)

    @classmethod
    def over_soc(cls, voltage_v: Floats) -> "Potential":
        """From values on OCV_SOC. One step of that is too noisy a slope to go on along, so two are taken."""
        below_v = voltage_v[0] - (voltage_v[2] - voltage_v[0]) / 2
        above_v = voltage_v[-1] + (voltage_v[-1] - voltage_v[-3]) / 2
        return cls(-OCV_SOC[1], OCV_SOC[1], np.concatenate([[below_v], voltage_v, [above_v]]))

    @cached_property
    def _table_v(self) -> Floats:
        """Of the one kind of array that the kernel is compiled for."""
        return np.array(self.voltage_v, float)

    @cached_property
    def slope_v(self) -> Floats:
        rise_v = self._table_v[2 * SLOPE_STEPS :] - self._table_v[: -2 * SLOPE_STEPS]
        return np.pad(rise_v / (2 * SLOPE_STEPS * self.step), SLOPE_STEPS, "edge")

    def _read(self, table: Floats, state: Floats, nearest: bool) -> Floats:
        found = np.array(state, float, order="C")
        _read_off(table, float(self.first), float(self.step), found.reshape(-1), nearest)
        return found

    def at(self, state: Floats) -> Floats:
        return self._read(self._table_v, state, nearest=False)

    def slope_at(self, state: Floats) -> Floats:
        return self._read(self.slope_v, state, nearest=True)

    def counted_from(self, origin: float) -> "Potential":
        return Potential(self.first - origin, self.step, self.voltage_v)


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


def rising(voltage_v: Floats) -> Floats:
    """The nearest curve that rises at every point, so that it can be inverted."""
    highest_so_far_v = np.maximum.accumulate(voltage_v)
    lowest_to_come_v = np.minimum.accumulate(voltage_v[::-1])[::-1]
    return np.asarray(
        (highest_so_far_v + lowest_to_come_v) / 2 + LEAST_RISE_V * (np.arange(len(voltage_v)) - RISE_ORIGIN)
    )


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


def aged_window(model: CellModel, lithium_loss: float, negative_loss: float) -> Window:
    """Both losses are shares of the model's capacity. To lose both electrodes and lithium alike only shrinks a cell."""
    return aged_windows(model, [(lithium_loss, negative_loss)])[0]


def aged_windows(model: CellModel, losses: Iterable[Sequence[float]]) -> list[Window]:
    """For pairs of those two losses. Each moves one electrode alone, so a grid of them has few potentials to read."""
    U_p, U_n = Electrodes.of(model)
    positive_v = cache(lambda lithium_loss: U_p.at(AGED_CHARGE + lithium_loss))
    negative_v = cache(lambda negative_loss: U_n.at(AGED_CHARGE / (1 - negative_loss)))
    curves_v = (rising(positive_v(lithium_loss) - negative_v(negative_loss)) for lithium_loss, negative_loss in losses)
    return [Window.of(voltage_v, (model.ocv[0], model.ocv[-1]), AGED_CHARGE) for voltage_v in curves_v]


def graphite_v(lithiation: Floats, blur: Floats | float = 1.0) -> Floats:
    """In a cell that is not filled evenly, the steps between its stages are wider by the factor `blur`."""
    steps_v = sum(
        height_v * (1 - np.tanh((lithiation - centre) / (width * blur))) / 2
        for height_v, centre, width in GRAPHITE_STAGES
    )
    return np.asarray(GRAPHITE_PLATEAU_V + GRAPHITE_FOOT_V * np.exp(-lithiation / GRAPHITE_FOOT_WIDTH) + steps_v)


def _graphite_within(ocv_v: Floats) -> Floats:
    """The steps in the OCV say where graphite's stages lie: where they leave the smoothest positive."""
    smooth = (SMOOTH_SOC[0] < OCV_SOC) & (SMOOTH_SOC[1] > OCV_SOC)

    def roughness(start_and_span: tuple[float, float]) -> float:
        start, span = start_and_span
        positive_v = ocv_v + graphite_v(start + span * OCV_SOC)
        squared_residuals = np.polyfit(OCV_SOC[smooth], positive_v[smooth], 3, full=True)[1]
        return float(squared_residuals[0])

    start, span = min(product(GRAPHITE_STARTS, GRAPHITE_SPANS), key=roughness)
    return graphite_v((start + span * OCV_SOC).clip(0))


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
