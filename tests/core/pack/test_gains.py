"""What one action wins by itself."""

import numpy as np
import pytest

from bms.core.digits import with_error
from bms.core.findings import Finding, ranked
from bms.core.pack.alignment import Alignment
from bms.core.pack.gains import Gains


def gains(stored_ah, capacity_ah, sigma_ah=0.1):
    capacity_ah = np.array(capacity_ah, float)
    return Gains(Alignment(stored_ah / capacity_ah, capacity_ah), *np.full((2, len(capacity_ah)), sigma_ah))


def test_a_small_cell_wins_little_while_another_is_emptier():
    pack = gains([94, 99, 100, 93.4], [94, 100, 100, 100])
    assert pack.limiting_cell == 4
    assert [pack.of_replacing(cell).ah for cell in (0, 3)] == pytest.approx([0, 0.6])
    assert pack.of_balancing.ah == pytest.approx(0.6)


def test_no_cell_limits_within_the_error_bars():
    assert gains([94, 99, 93.4], [94, 100, 100], sigma_ah=0.5).limiting_cell is None


def test_danger_comes_first_and_then_the_larger_gain():
    def finding(cause, gain_ah):
        return Finding(1, cause, 0, 0, "", "", gain_ah=gain_ah)

    found = [finding("capacity", 1), finding("imbalance", 5), finding("connection", np.nan)]
    assert [one.cause for one in ranked(found)] == ["connection", "imbalance", "capacity"]


@pytest.mark.parametrize(
    ("value", "sigma", "said"),
    [(88.16, 5.57, "88 ± 11"), (5.432, 0.31, "5.4 ± 0.6"), (1.2345, 0.011, "1.234 ± 0.022"), (-0.01, 2, "0 ± 4")],
)
def test_no_more_digits_than_are_known(value, sigma, said):
    assert with_error(value, sigma, "") == said
