"""The cases of Dubarry et al. 2015. Rest voltages come straight from OCV curves, so these test the method alone."""

import numpy as np
import pytest
from helpers import Run, scenario

from bench.capacity import rest_errors
from bms.core.cell.electrodes import aged_windows
from bms.core.cell.model import OCV_SOC, Errors
from bms.core.filter.view import CAPACITY_AH
from bms.core.health.rests.twopoint import AgedCurves, Anchors, recalibrate
from bms.core.pack.alignment import Alignment
from bms.files.modelfile import load_model

RATED_AH = 2.0
PACK_SOC = np.linspace(0.02, 0.98, 49)


@pytest.fixture(scope="module")
def family():
    model = load_model("nmc")
    errors = Errors(load_share=0.1, noise_v=0.001, soc=0.001, resistance_share=0.1)
    fields = model.model_dump() | {
        "generic": False,
        "errors": errors,
        "error_v": np.full_like(model.error_v, 0.001).tolist(),
    }
    return AgedCurves(type(model)(**fields | {"shift_v": np.zeros_like(model.shift_v).tolist()}))


def measure(family, soc, capacity_ah, curves, drawn_ah, aged):
    """The truth and the estimate at the last rest, and the estimate's OCV curves."""
    socs = [np.array(soc) - drawn / np.array(capacity_ah) for drawn in drawn_ah]
    voltage_v = np.array([[np.interp(z, OCV_SOC, curve) for z, curve in zip(row, curves, strict=True)] for row in socs])
    zero = np.zeros(len(drawn_ah))
    anchors = Anchors(
        voltage_v, 0 * voltage_v + 0.0005, drawn_ah[-1] - np.array(drawn_ah), zero, zero, zero + 25, zero, zero
    )
    fit = recalibrate(family, anchors, RATED_AH, 0.001, aged)
    own = np.array(
        [one.ocv_v for one in aged_windows(family.model, zip(fit.lithium_loss, fit.negative_loss, strict=True))]
    )
    return Alignment(socs[-1], np.array(capacity_ah)), Alignment(fit.soc, fit.capacity_ah), own


def soc_error(truth, curves, estimate, own):
    """The mean error, in points, of reading the pack's SOC from its rest voltage."""
    fine = np.linspace(0, 1, 500)
    read = np.interp(truth.pack_ocv_v(np.array(curves), PACK_SOC), estimate.pack_ocv_v(own, fine), fine)
    return 100 * abs(read - PACK_SOC).mean()


@pytest.mark.parametrize(
    ("soc", "capacity_ah"),
    [
        ([0.95] * 3, [2] * 3),
        ([0.9, 0.97, 0.82], [2] * 3),
        ([0.95] * 3, [2, 1.8, 2.1]),
        ([0.995, 0.9, 0.995], [2.07] * 3),
    ],
    ids=["ideal", "offset", "scaled", "one cell 10 % low"],
)
def test_two_rests_on_the_fresh_curve(family, soc, capacity_ah):
    curves = [family.model.ocv] * 3
    truth, estimate, own = measure(family, soc, capacity_ah, curves, [0, 1.25], aged=False)
    np.testing.assert_allclose(estimate.capacity_ah, capacity_ah, rtol=0.005)
    np.testing.assert_allclose([estimate.tf, estimate.sf], [truth.tf, truth.sf], atol=0.005)
    assert estimate.pack_ah == pytest.approx(truth.pack_ah, rel=0.005)
    assert soc_error(truth, curves, estimate, own) < 0.2


def test_tf_and_sf_have_the_papers_signs():
    weak = Alignment(np.array([1.0, 0.829]), np.array([1.0, 0.865]))
    assert (weak.tf[1], weak.sf[1]) == pytest.approx((0.171, 0.865))


def test_the_three_levels_of_accommodation_on_aged_cells(family):
    _, shares, curves = zip(*aged_windows(family.model, [(lost, lost / 4) for lost in (0.0, 0.1, 0.2)]), strict=True)
    case = family, [0.97, 0.96, 0.95], RATED_AH * np.array(shares), curves, [0, 0.7, 1.4]
    truth, full, full_curves = measure(*case, aged=True)
    _, voltages_only, fresh_curves = measure(*case, aged=False)
    ideal = Alignment(np.ones(3), np.full(3, RATED_AH))
    none, partial, whole = (
        soc_error(truth, curves, *pair)
        for pair in ((ideal, fresh_curves), (voltages_only, fresh_curves), (full, full_curves))
    )
    assert none > partial > whole
    assert whole < 0.5
    assert full.pack_ah == pytest.approx(truth.pack_ah, rel=0.01)


def test_bleeding_wins_back_the_imbalance():
    now = Alignment(np.array([0.5, 0.7, 0.6]), np.array([100.0, 90.0, 110.0]))
    np.testing.assert_allclose(now.bleed_ah, [0, 13, 0])  # cell 2 is the smallest, and has 13 Ah more than cell 1
    assert now.pack_ah == 77
    assert Alignment(now.soc - now.bleed_ah / now.capacity_ah, now.capacity_ah).pack_ah == pytest.approx(90)


def rests(*between, **pack):
    return Run(
        scenario(
            [{"do": "rest", "hours": 0.5}, *between, {"do": "rest", "hours": 0.5}], **{"cells": 4, "soc": 0.95} | pack
        )
    )


def test_rests_measure_every_cell_and_feed_the_filter():
    run = rests({"do": "drive", "until_soc": 0.06}, capacities_ah=[85, 78, 90, 84])
    capacity, true_ah = run.snapshots[-1].health.cells, run.truths[-1].true_cell_capacity_ah
    assert (abs(capacity.capacity_ah - true_ah) < np.minimum(2 * capacity.sigma_ah, 3.5)).all()
    assert np.ptp(capacity.capacity_ah - true_ah) < np.ptp(true_ah) / 2  # it tells the cells apart
    assert capacity.capacity_ah.argmin() == true_ah.argmin()
    np.testing.assert_array_equal(run.engine.view.rows[CAPACITY_AH], capacity.capacity_ah)
    assert (run.snapshots[0].health.source, run.snapshots[-1].health.source) == ("assumed", "two_point")


@pytest.mark.parametrize(
    ("reason", "between", "pack"),
    [
        ("small_swing", [{"do": "drive", "until_soc": 0.85}], {}),
        ("flat_curve", [{"do": "drive", "until_soc": 0.45}], {"chemistry": "lfp", "soc": 0.7}),
        (
            "uncounted",
            [
                {"do": "drive", "hours": 0.1},
                {"do": "drive", "hours": 1, "silent": "current"},
                {"do": "drive", "hours": 0.3},
            ],
            {},
        ),
    ],
)
def test_it_declines_with_a_reason(reason, between, pack):
    run = rests(*between, **pack)
    assert reason in run.reasons()
    assert not run.said("recalibration")


def test_waking_after_silence_is_a_rest():
    run = Run("dropouts")
    assert run.said("rest")[-1].data["rested_s"] > 7 * 3600
    assert run.snapshots[-1].capacity_ah == pytest.approx(run.truths[-1].true_capacity_ah, abs=3)


@pytest.mark.parametrize(("files", "capacity_ah"), [("nissan_leaf/cell_hppc*", 33.1), ("samsung_20r/drive_*", 2.125)])
def test_fifteen_minutes_of_a_real_rest_extrapolate(data, files, capacity_ah):
    last, extrapolated, sigma = abs(rest_errors(sorted((data / "cells").glob(files)), capacity_ah, 15)).mean(axis=0)
    assert extrapolated < min(0.75 * last, 1.5 * sigma)
