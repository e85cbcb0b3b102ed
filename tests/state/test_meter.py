import numpy as np

from bms.state.meter import Meter


def test_totals_never_step_back_through_crashes_and_end_up_true(tmp_path):
    rng, saved_wh, shown_wh, writes = np.random.default_rng(0), np.zeros(2), [np.zeros(2)], []
    for _ in range(20):
        meter, counted_wh = Meter(tmp_path, 14_000, lambda write: writes.append(write())), saved_wh
        meter.restore(saved_wh)
        for second in range(rng.integers(1, 2000)):
            counted_wh = counted_wh + np.array([3000 / 3600, 0])
            saved_wh = counted_wh if second % 900 == 899 else saved_wh
            shown_wh.append(meter.show(counted_wh, 3000))
    assert (np.diff(shown_wh, axis=0) >= 0).all()
    assert len(writes) < len(shown_wh) / 250
    assert meter.show(counted_wh + 5000, 0).tolist() == (counted_wh + 5000).tolist()


def test_a_clean_stop_adds_nothing(tmp_path):
    first, second = (Meter(tmp_path, 14_000, lambda write: write()) for _ in range(2))
    first.show(np.array([10.0, 20.0]), 3000)
    first.close()
    second.restore(np.array([10.0, 20.0]))
    assert second.show(np.array([11.0, 20.0]), 0).tolist() == [11, 20]
