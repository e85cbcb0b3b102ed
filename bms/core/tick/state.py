"""What the loop works on, and what it gives for each row."""

from typing import NamedTuple

import numpy as np

from bms.core.filter.tick import FilterArrays
from bms.core.health.watch import HealthArrays
from bms.core.numeric import Floats, Records, record
from bms.core.pack.window import WindowArrays
from bms.core.protect.limits import LimitArrays
from bms.core.protect.stages import Charge
from bms.core.screen.step import ScreenArrays

NOW = record(
    "rated_ah",
    "cells",  # in series
    "patience_s",  # for the first reading of every cell
    "time_s",
    "clock_s",  # the pack's own time, which never steps
    "running_s",  # since this engine was made
    "step_s",
    "counted_s",  # that, or 0 if no charge is counted over it
    "last_step_s",
    "unwatched_s",  # since the current was last known
    "read_a",
    "believed_a",  # or, while that is in doubt, the current as the voltages have it
    "coasted_soc",  # the sigma of what has flowed while it was in doubt
    "net_charge_ah",
    "energy_in_wh",
    "energy_out_wh",
    "since_full_s",
    "staged_s",  # when the charge's stage was last looked at
    "limits_from_s",  # earlier rows' limits are not shown, and leave no trace in those that are
    "least_soc_sigma",  # these are what the slow parts last said
    "imbalance",
    "new_ah",
    "capacity_sigma_ah",
    "used_s",  # in which there was an estimate, and charge was counted
    "least_v",  # no cell of this model is usually outside these two
    "most_v",
    "knee_v",  # where its top knee begins, or infinite
    drifting_cell=np.int64,
    stopped_by_battery=np.int64,
    outliers=np.int64,
    rows=np.int64,
    too_large_rows=np.int64,  # whose current no cell could carry
    out_of_range_rows=np.int64,  # whose cells are all outside those
    charge=(float, len(Charge._fields)),
    was_live=bool,
    watched=bool,  # whether health learns from this row
    is_full=bool,
    has_work=bool,  # for Python, before the row is concluded,
    has_news=bool,  # and after
)


class Parts(NamedTuple):
    now: Records  # these five are arrays of one
    result: Records
    stages: Records
    test: Records
    voltages: Records
    alarms: Records
    reported: Floats  # what a managed battery last said
    paired_a: Floats
    screen: ScreenArrays
    ekf: FilterArrays
    health: HealthArrays
    window: WindowArrays
    limits: LimitArrays
