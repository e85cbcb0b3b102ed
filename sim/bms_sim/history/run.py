"""A history's cells under its charger and its load, compiled from the first step to the last."""

from typing import NamedTuple

import numpy as np

from bms.core.numeric import Floats, compiled
from bms_sim.physics import DAY_S, STATE_SIZE, Balancer, Parameters, charge_at, move_charge, respond, warmed_c

AGEING_STEPS_A_DAY = 4
RECONNECT_SOC = 0.03  # over the floor
REBULK_SOC = 0.9


class Defects(NamedTuple):
    """What is wrong with each cell. A resistance is given by its drop at 1 C."""

    lithium_loss_a_day: Floats
    link_v: Floats  # a long busbar inside the cell's sense wires
    leak_c_rate: Floats
    leak_from_s: float
    joint_v: Floats  # a loose joint, once it has grown
    joint_from_s: float
    joint_grows_s: float
    added_charge: Floats  # by the owner, at once
    added_s: float
    failing_a_day: Floats  # more loss of lithium, between these two times
    failing_s: tuple[float, float]
    shrinking_a_day: Floats  # loss of both electrodes with their lithium, at an unchanged SOC, between these two
    shrinking_s: tuple[float, float]


class Controls(NamedTuple):
    top_v: float  # of the highest cell
    mean_top_v: float
    floor_soc: float  # the load is switched off here
    absorption_s: float  # at the top; then the charger only floats. Infinite for one that stays there
    balancer: Balancer
    lowered_v: float = 0.0  # the owner takes this off `mean_top_v`,
    lowered_s: float = 0.0  # from this time on


class Demand(NamedTuple):
    """What the owner asks, at each step."""

    c_rate: Floats
    ambient_c: Floats
    plug_in_soc: Floats  # a charge begins only under this SOC


class Truth(NamedTuple):
    """A row for each step."""

    c_rate: Floats
    temperature_c: Floats
    soc: Floats
    capacity: Floats
    cell_v: Floats
    cell_soc: Floats
    cell_capacity: Floats


@compiled
def _is_over_top(controls: Controls, cell_v: Floats, time_s: float) -> bool:
    mean_top_v = controls.mean_top_v - controls.lowered_v * (time_s > controls.lowered_s)
    return bool(cell_v.max() > controls.top_v or cell_v.mean() > mean_top_v)


@compiled
def _run(
    cells: Parameters,
    defects: Defects,
    controls: Controls,
    demand: Demand,
    step_s: float,
    cut_offs_v: tuple[float, float],
    truth: Truth,
) -> None:
    state = np.zeros(STATE_SIZE)
    temperature_c = demand.ambient_c[0]
    soc = 0.5
    absorbed_s = 0.0
    load_is_off = charging = False
    empty = full = np.zeros(len(cells.charge))
    for step in range(len(demand.c_rate)):
        time_s = step * step_s
        cell_v = truth.cell_v[step]
        if step % int(DAY_S / AGEING_STEPS_A_DAY / step_s) == 0:
            is_failing = defects.failing_s[0] <= time_s < defects.failing_s[1]
            loss = (defects.lithium_loss_a_day + defects.failing_a_day * is_failing) / AGEING_STEPS_A_DAY
            cells.lithium[:] -= loss
            cells.charge[:] -= loss
            if defects.shrinking_s[0] <= time_s < defects.shrinking_s[1]:
                for amount in (cells.lithium, cells.positive, cells.negative, cells.charge):
                    amount *= 1 - defects.shrinking_a_day / AGEING_STEPS_A_DAY
            empty = charge_at(cells, cut_offs_v[0])
            full = charge_at(cells, cut_offs_v[1])

        if time_s <= defects.added_s < time_s + step_s:
            cells.charge[:] += defects.added_charge

        wanted = demand.c_rate[step]
        load_is_off = soc < controls.floor_soc + RECONNECT_SOC * load_is_off
        charging = wanted > 0 and (charging or soc < demand.plug_in_soc[step])
        if soc <= REBULK_SOC:
            absorbed_s = 0.0
        allowed = charging and absorbed_s < controls.absorption_s if wanted > 0 else not load_is_off
        c_rate = wanted * allowed
        after = respond(cells, state, c_rate, step_s, temperature_c, cell_v)
        if c_rate > 0 and _is_over_top(controls, cell_v, time_s):  # constant voltage: the current is found by bisection
            absorbed_s += step_s
            low, high = 0.0, c_rate
            for _ in range(12):
                c_rate = (low + high) / 2
                after = respond(cells, state, c_rate, step_s, temperature_c, cell_v)
                if _is_over_top(controls, cell_v, time_s):
                    high = c_rate
                else:
                    low = c_rate

        state = after
        leak_c_rate = defects.leak_c_rate * (time_s > defects.leak_from_s)
        move_charge(cells, controls.balancer, cell_v, c_rate, leak_c_rate, step_s)
        grown = min(max(time_s - defects.joint_from_s, 0.0) / defects.joint_grows_s, 1.0)
        cell_v += (defects.link_v + defects.joint_v * grown) * c_rate
        temperature_c = warmed_c(cells, temperature_c, demand.ambient_c[step], c_rate, step_s)

        stored = (cells.charge - empty).min()
        headroom = (full - cells.charge).min()
        soc = min(max(stored / (stored + headroom), 0.0), 1.0)
        truth.c_rate[step] = c_rate
        truth.temperature_c[step] = temperature_c
        truth.soc[step] = soc
        truth.capacity[step] = stored + headroom
        for cell in range(len(cell_v)):
            truth.cell_capacity[step, cell] = full[cell] - empty[cell]
            truth.cell_soc[step, cell] = (cells.charge[cell] - empty[cell]) / (full[cell] - empty[cell])


def run(
    cells: Parameters,
    defects: Defects,
    controls: Controls,
    demand: Demand,
    step_s: float,
    cut_offs_v: tuple[float, float],
) -> Truth:
    steps, count = len(demand.c_rate), len(cells.charge)
    truth = Truth(*np.zeros((4, steps)), *np.zeros((3, steps, count)))
    _run(cells, defects, controls, demand, step_s, cut_offs_v, truth)
    return truth
