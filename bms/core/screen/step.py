"""One step of the screen. No one sensor's word changes an estimate, if the others or physics contradict it."""

import math
from typing import NamedTuple

import numpy as np

from bms.core.numeric import Floats, Ints, Records, inlined, record, stage
from bms.core.sample import PACK_V, Block
from bms.core.screen.ammeter import watch_resolution
from bms.core.screen.cellcount import more_cells
from bms.core.screen.cells import GUARD_LOW, TOLD_AFTER_S, screen_cells
from bms.core.screen.current import age_drop, believed_c_rate
from bms.core.screen.extremes import MEAN, fill_three_cells, sum_up_as_a_pack
from bms.core.screen.packvoltage import hear_voltmeter, offer_as_witness
from bms.core.screen.thermometers import screen_probes

OWN = record("rated_ah", "foot_v", "near_full_v", news=bool)  # `news` is set when `told` has changed
# Items of `told`, which is what the user should hear of
CELLS, CURRENT, HEAT, VOLTMETER, COARSE, MISSES_A_LOAD, MORE_CELLS, TOLD = range(8)


class ScreenArrays(NamedTuple):
    """Each of the records is an array of one, but for `readings` and `probes`."""

    own: Records
    readings: Records
    state: Records
    tracked: Records  # the summary of the cells that are tracked,
    summary: Records  # and of the pack, which differs where it sends only its extremes
    suspects: Records
    out: Floats
    check: Records
    ammeter: Records
    cell_count: Records
    voltmeter: Records
    extremes: Records
    three_cells_v: Floats
    probes: Records
    temperatures: Records
    told: Ints


@inlined
def _screen_voltages(
    screen: ScreenArrays, block: Block, row: int, paired_a: Floats, step_s: float, c_rate: float
) -> None:
    extremes = screen.extremes[0]
    pack_v = block.pack[row, PACK_V]
    cell_v = block.cell_v[row]
    if extremes.cells:
        cell_v = screen.three_cells_v
        fill_three_cells(extremes, block, row, step_s, cell_v)
    offer_as_witness(screen.voltmeter[0], screen.suspects[0], pack_v)
    screen_cells(
        screen.readings, screen.state, screen.tracked, screen.suspects, screen.out, cell_v, paired_a, step_s, c_rate
    )
    screen.summary[0] = screen.tracked[0]
    summary = screen.summary[0]
    if extremes.cells:
        sum_up_as_a_pack(extremes, summary, screen.readings, screen.out[GUARD_LOW, MEAN])
    elif pack_v > 0 and summary.sum_v > 0 and not screen.suspects[0].count:
        hear_voltmeter(screen.voltmeter[0], screen.readings, summary, step_s, pack_v)


@inlined
def _screen_current(screen: ScreenArrays, step_s: float, c_rate: float) -> float:
    """Returns the C-rate to count."""
    cells = screen.tracked[0]
    at_an_end = cells.min_v < screen.own[0].foot_v or cells.max_v > screen.own[0].near_full_v
    watch_resolution(screen.ammeter[0], step_s, c_rate)
    return believed_c_rate(screen.check[0], step_s, c_rate, cells, at_an_end) if len(screen.readings) > 1 else c_rate


@inlined
def _tell(screen: ScreenArrays, step_s: float, pack_v: float) -> None:
    cells = screen.tracked[0]
    ammeter = screen.ammeter[0]
    has_extremes = screen.extremes[0].cells > 0
    meter_doubted_s = screen.extremes[0].doubted_s if has_extremes else screen.voltmeter[0].doubted_s
    told = (
        np.int64(cells.told),
        np.int64(screen.check[0].doubted),
        np.int64(screen.temperatures[0].reported),
        np.int64(meter_doubted_s > TOLD_AFTER_S),
        np.int64(ammeter.resolution > 0),
        np.int64(ammeter.missed > 0),
        np.int64(more_cells(screen.cell_count[0], step_s, pack_v, cells, math.nan if has_extremes else cells.sum_v)),
    )
    for item in range(TOLD):
        screen.own[0].news |= screen.told[item] != told[item]
        screen.told[item] = told[item]


@stage
def screen_row(
    screen: ScreenArrays, block: Block, row: int, paired_a: Floats, step_s: float, current_a: float
) -> float:
    """Returns the current to count."""
    c_rate = current_a / screen.own[0].rated_ah
    _screen_voltages(screen, block, row, paired_a, step_s, c_rate)
    screen_probes(screen.probes, screen.temperatures, block, row, step_s, screen.tracked[0].live > 0)
    age_drop(screen.check[0], step_s, screen.temperatures[0].mean_c)
    believed = c_rate if math.isnan(c_rate) else _screen_current(screen, step_s, c_rate)
    _tell(screen, step_s, block.pack[row, PACK_V])
    return current_a if believed == c_rate else float(believed * screen.own[0].rated_ah)
