"""Which cell is named, and for what."""

import pytest

from bms.outputs.checks import comparison_words
from bms.outputs.words import answer_words

STATE = {"rated_ah": 100, "capacity_ah": 85, "soc_pct": 50, "soh_pct": 85, "soh_source": "learnt", "cell_count": 3}


@pytest.mark.parametrize(
    ("limiting_cell", "replace_cell", "capacities_ah", "said"),
    [
        (2, 2, [92, 85, 92], "Cell 2 limits the pack, because it is small: it holds about 8 % less"),
        (2, None, [92, 85, 92], "Cell 2 limits the pack, because it holds the least charge"),
        (None, None, [92, 85, 92], "No one cell surely limits"),
        (1, 2, [92, 85, 92], "Cell 2 is the smallest"),
        (None, None, [], "only its lowest and highest cell"),
    ],
)
def test_a_cell_is_called_small_only_when_that_is_sure(limiting_cell, replace_cell, capacities_ah, said):
    state = STATE | {"limiting_cell": limiting_cell, "replace_cell": replace_cell}
    assert said in answer_words(state, {"capacity_ah": capacities_ah})[-1]


def test_a_leak_is_given_as_the_reason():
    state = STATE | {"limiting_cell": 1, "findings": [{"cell": 1, "cause": "self_discharge"}]}
    assert "keeps losing charge" in answer_words(state, {"capacity_ah": [92, 92, 92]})[-1]


@pytest.mark.parametrize(("ageing_loss_ah", "is_said"), [(5, True), (15, False)])
def test_lost_health_that_is_only_imbalance_is_called_so(ageing_loss_ah, is_said):
    state = STATE | {"ageing_loss_ah": ageing_loss_ah, "imbalance_loss_ah": 10, "imbalance_loss_sigma_ah": 1}
    assert ("10 ± 2 points are only imbalance" in " ".join(answer_words(state, {}))) == is_said


def test_a_high_resistance_is_still_mentioned_when_it_is_no_finding():
    cells = {"rank": [2, 1, 3], "module": [None] * 3, "resistance_mohm": [1, 2, 1]}
    cells |= {"resistance_deviation_mohm": [0, 1, 0], "resistance_deviation_sigma_mohm": [0.1] * 3}
    assert comparison_words({"findings": []}, cells)[-1].startswith("Cell 2 has 1.00 ± 0.20 milliohm more")
