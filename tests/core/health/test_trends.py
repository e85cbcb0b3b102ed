import numpy as np

from bms.core.health.trends import History
from bms.core.pack.alignment import Alignment


def test_a_first_measurement_is_no_leak():
    history, soc = History(6), np.array([0.9, 0.9, 0.9, 0.9, 0.9, 0.84])
    for day in range(20):
        capacity_ah = np.array([100] * 5 + [100 if day >= 10 else np.nan])
        history.record(day * 86400, Alignment(soc, capacity_ah))
        leak = history.self_discharge_ah_day()
        assert not abs(leak[0][5]) > 1e-6
        assert np.isnan(leak[0][5]) == (day < 17)
