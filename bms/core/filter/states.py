"""The filter's arrays. Nothing outside this package may depend on their layout."""

from typing import NamedTuple

import numpy as np

from bms.core.cell.model import PAIRS
from bms.core.numeric import Floats, Records, record

STATES = 8
SOC = 0
OFFSET = 1  # of the current sensor, as a C-rate
GAIN = 2  # relative error of charge over capacity
RESISTANCE = 3  # this cell's, over the model's
STATIC_ERROR = 4  # of the OCV, in volts; it changes as SOC moves
LOAD_ERROR = 5  # of the overpotential, in volts; it changes within minutes
SLOW_CURRENT = 6  # what the slowest pair held before the filter watched, as a C-rate
BRANCH = 7  # where hysteresis lies between its bounds, from -1 to 1

# Rows of `curves`: over SOC, the voltages that this instant's currents give, and their sensitivities.
TOTAL_V, LASTING_V, FAST_V, R0_V, ERROR_V, LOAD_V, SLOW_V, BRANCH_V, CURVES = range(9)

# Rows of `work`, which holds one step's intermediate values for each cell. The last four are blocks of rows.
NOISE_V2, VARIANCE_V2, INNOVATION_V, WEIGHT, EXTRA_C_RATE, COUPLING = range(6)
PROCESS_NOISE, H, PH, WORK_ROWS = (COUPLING + 2 + block * STATES for block in range(4))

MINUTES, DAYS, SUMS = range(3)  # the times over which the corrections of SOC are summed

STRING = record(  # what all cells share, as they carry one current
    "rated_ah",
    "hysteresis_soc",
    "temperature_c",  # of `table`
    "model_load_share",  # these two are at the model's own temperatures,
    "model_soc_error",
    "load_share",  # and this and `soc_error` at the present one
    "noise_v",
    "unpaired_share",  # of a recent change in the current, what a reading may not have met yet
    "soc_error",
    "make_soc",  # more such error, away from the ends, for a model that stands for any make
    "make_v",  # and in its level, with the rounding of a coarse voltmeter
    "static_error_soc",  # the charge over which the OCV's error lasts
    "top_soc",
    "knee_soc",  # readings above this are left out
    "deadband_c_rate",
    "current_c_rate",
    "offset_c_rate",
    "learnt",  # 1 if the model is
    "usual_offset_c_rate",  # what it returns to, and its sigma about that
    "offset_sigma_c_rate",
    "zero_c_rate",  # what flows while the sensor reads exactly 0; NaN until that has been learnt
    "empty_sigma",  # of a learnt model's ends, as shares of capacity
    "full_sigma",
    "h_low",  # hysteresis lies between these two, which meet once enough charge has moved
    "h_high",
    "counted_ah",  # so far
    "missed_variance",  # of SOC, summed over every dropout so far
    "awake_s",  # since a cold start
    "awake_c_rate_s",  # the charge since then
    "past_c_rate",  # what has been credited to the time before it
    "past_branch",
    "before_gap_c_rate",  # the last known current
    "settling_s",  # until the count and the voltages are compared again
    "moved_soc",  # the count, summed over days as the corrections are,
    "throughput",  # and its size in either direction
    "least_doubt_soc",  # of the model in use
    sum_kept=(float, SUMS),  # of each sum, over this step
    tau_s=(float, PAIRS),
    pair_c_rate=(float, PAIRS),  # the current in each RC pair's resistor
    unknown_c_rate=(float, PAIRS),  # its sigma, after a start or a gap
    decay=(float, STATES),  # of each state over this step
)
CELL = record(
    "capacity_ah",
    "gain_sigma",  # of that capacity, as a share of it
    "found_resistance",  # the factor with which its SOC was found
    "unwatched_s",  # time without a current since the last reading
    "unread_s",
    "outlier_s",
    "static_v2",  # the variance that each model error has been granted so far
    "load_v2",
    "local_v2",  # what the static error's variance is where the cell was last read
    "found_s",  # since its SOC was last found from one voltage
    "since_knee_s",  # since it was last read in a top knee
    "last_soc",  # these two are of the end of the last step; the first has the count added to it
    "last_variance",
    "allowed_variance",  # of SOC, had the voltages never contradicted it
    corrected_soc=(float, SUMS),
    narrowed_variance=(float, SUMS),  # what those corrections took from the allowed variance
    doubt_soc=(float, SUMS),
    is_compared=bool,
    is_refuted=bool,  # by its outliers, so that its SOC must be found afresh
    outliers=np.int64,  # in a row
    in_knee=np.int64,  # readings in a row that were surely in the top knee
    in_foot=np.int64,  # or in its foot
    jumps=np.int64,  # times that the voltage overruled the count
    started=bool,
)


class Arrays(NamedTuple):
    x: Floats  # [state, cell]
    p: Floats  # [state, state, cell]; only the upper triangle is kept
    cells: Records
    shared: Records  # one STRING
    table: Floats  # the cell model at the present temperature, [row, SOC]
    curves: Floats
    ocv: Floats  # [cell, SOC]
    work: Floats
