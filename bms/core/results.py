"""What the engine gives for each row of a block. Unknown is NaN, or 0 for a cell."""

from typing import NamedTuple

import numpy as np

from bms.core.jobs import Event
from bms.core.numeric import Records, record

STATUSES = ("starting", "ok", "degraded", "stale")
STARTING, OK, DEGRADED, STALE = range(4)

RESULT = record(
    "time_s",
    "soc",
    "soc_sigma",
    "display_soc",
    "capacity_ah",
    "capacity_sigma_ah",
    "soh",
    "current_a",
    "cell_min_v",
    "cell_max_v",
    "resistance",  # the mean cell's, over the model's
    status=np.int64,
    dominant_cell=np.int64,
)


class Results(NamedTuple):
    rows: Records
    events: list[Event]
