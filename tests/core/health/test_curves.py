import numpy as np
import pytest
from dtaidistance import dtw as peer
from helpers import Run
from hypothesis import given
from hypothesis import strategies as st

from bench import capacity, packs
from bms.core.health.curves import curvematch, dischargefit, dtw, voltagedrop, warping
from bms.core.health.curves.curve import Curve
from bms.core.health.measurement import Declined
from bms.files.modelfile import load_model

SERIES = st.lists(st.floats(-5, 5), min_size=2, max_size=25).map(np.array)


def discharge(voltage_v, drawn, rate_c=1.0, temperature_c=25.0):
    one, rate = np.ones(1), np.full(len(drawn), rate_c)
    return Curve(
        False, drawn, 3600 * drawn / rate_c, rate, 0 * rate, temperature_c, voltage_v[:, None], one, one, one / 500
    )


@given(SERIES, SERIES)
def test_warping_is_dtaidistances(x, y):
    distance, path = warping.warp(x, y, False)
    assert distance == pytest.approx(peer.distance(x, y, use_pruning=False))
    assert np.sqrt(((x[path[:, 0]] - y[path[:, 1]]) ** 2).sum()) == pytest.approx(distance)
    assert (path[0].tolist(), path[-1].tolist()) == ([0, 0], [len(x) - 1, len(y) - 1])


def test_knees_bound_the_plateau_and_a_missing_one_is_an_end():
    ocv = load_model("lfp").ocv
    plateau = load_model("lfp").properties.plateau
    low, high = dtw.Trace(ocv, plateau).knees
    assert ocv[low] <= 3.25 and ocv[high] >= 3.4 and high - low > 150
    assert dtw.Trace(ocv[70:170], plateau).knees == (0, 99)


@pytest.mark.parametrize("depths", packs.LIU_DEPTHS)
@pytest.mark.parametrize("top_aligned", [True, False])
def test_lius_pack_within_three_percent_of_rated(top_aligned, depths):
    assert max(packs.liu_errors(top_aligned, depths)) < 3


def test_the_first_good_charge_becomes_the_reference():
    run = Run("full-cycle")
    curves = run.engine.export()["curves"]
    first = next(event.data for event in run.said("measurement") if event.data["method"] == "dtw")
    assert min(first["capacity_ah"]) <= curves["own_charge_ah"] <= max(first["capacity_ah"])
    true_ah = run.truths[-1].true_cell_capacity_ah
    assert (abs(first["capacity_ah"] - true_ah) < 2 * np.array(first["capacity_sigma_ah"])).all()
    assert 3.3 < curves["own_charge_v"][100] < 3.4


def test_the_discharge_fit_recovers_its_parameters_from_stepped_current():
    """The curve is made here from the paper's equations and its Table 3."""
    time_s = np.arange(1, 61) * 55.0
    steps = [(0, 1.4), (1100, -0.8), (2200, 0.5)]
    current_c_rate = sum(size * (time_s > start_s) for start_s, size in steps)
    soc = 1 - np.cumsum(current_c_rate) * 55 / 3600 / 0.97
    order = (2 * np.arange(1, 16)[:, None] - 1) ** 2
    warburg = sum(
        size * ((1 - np.exp(-(time_s - start_s).clip(0) * order / 1380)) / order).sum(axis=0) for start_s, size in steps
    )
    emf_v = 3.8 + 0.2 * soc - 0.02569 * np.log((2 - soc) * (1 - soc) / soc**2)
    voltage_v = emf_v - current_c_rate * (0.09 + 0.004 / soc) - 0.15 * warburg
    fit = dischargefit.fit_curve(np.array([time_s, (1 - soc) * 0.97, current_c_rate, voltage_v]))
    found = fit.parameters(1.0)
    assert fit.residual_v < 0.003
    assert found["qm_ah"] == pytest.approx(0.97, abs=0.01)
    assert (found["r_ohm"], found["r1_ohm"], found["tau_s"]) == pytest.approx((0.09, 0.15, 1380), rel=0.3)


def test_the_spectrum_is_a_warburg_line_on_the_series_resistance():
    parameters = {"r_ohm": 0.042, "k_ohm": 0.0008, "r1_ohm": 0.141, "tau_s": 1380}
    direct, middle, fast = dischargefit.impedance_ohm(parameters, np.array([1e-9, 0.002, 1e4]), 0.5) - 0.0436
    assert direct.real == pytest.approx(0.141 * np.pi**2 / 8, rel=0.02)
    assert np.angle(middle, deg=True) == pytest.approx(-45, abs=4)
    assert abs(fast) < 1e-6


def test_the_top_half_of_a_discharge_is_not_identifiable():
    model = load_model("lco")
    with pytest.raises(Declined, match="not identifiable"):
        dischargefit.measure(
            discharge(np.array(model.discharge.voltage_v[0][:50:-1]), np.arange(1, 51) / 100), model, 1.0
        )


@pytest.mark.parametrize("method", [voltagedrop, curvematch])
@pytest.mark.parametrize(("rate_c", "temperature_c", "reason"), [(0.5, 25, "holds at 1 C"), (1, 5, "holds near 25")])
def test_fitted_methods_keep_to_their_conditions(data, method, rate_c, temperature_c, reason):
    model = capacity.model_of(capacity.PAIRS["CS2"][0], 1.1)
    curve = discharge(np.array(model.discharge.voltage_v[0][:30:-1]), np.arange(1, 71) / 100, rate_c, temperature_c)
    with pytest.raises(Declined, match=reason):
        method.measure(curve, model, 1.0)


def test_huangs_result_on_the_other_cell(data):
    soc_error, soh_error = capacity.huang_errors()
    assert soc_error <= 2.3
    assert soh_error <= 3.4


@pytest.mark.parametrize(("name", "target"), [("CS2", 1.0), ("NASA", 2.0)])
def test_real_cells_seen_through_partial_cycles(data, name, target):
    first, other, rated_ah = capacity.PAIRS[name]
    miss, sigma = abs(capacity.method_errors(capacity.model_of(first, rated_ah), other, partial=True)["all"]).T
    assert miss.mean() < target
    assert np.mean(miss <= 2 * sigma) > 0.9
    assert sigma.mean() < 2 * target


@pytest.mark.parametrize(("name", "targets"), [("pybamm_nmc", (1, 2, 1.5)), ("pybamm_lfp", (1.5, 3, 2))])
def test_pybamm_packs(data, name, targets):
    assert np.less(packs.pybamm_errors(name), targets).all()
