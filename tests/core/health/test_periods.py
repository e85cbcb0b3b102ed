import numpy as np
import pytest

from bench import fade, real
from bench.learning import owners_engine
from bms.core.cell.model import OCV_SOC
from bms.core.health.periods import compare
from bms.core.identify import alignment
from bms.core.identify.potentials import CHARGE_GRID, Potentials
from bms.files.modelfile import load_model, oxide_makes
from bms.outputs.fields import cell_columns, pack_payload
from bms.outputs.words import answer_words
from bms_sim.history.draw import draw, of_any_health


def curve_of(chemistry, stretch=1.0, lithium_loss=0.0, offset_v=0.0):
    """A built-in model's, down to 30 %, after some wear."""
    model = load_model(chemistry)
    charge = np.linspace(-0.7 * stretch + lithium_loss, -0.1, compare.POINTS)
    soc = 1 + charge / stretch
    negative_v = np.interp(soc - lithium_loss, OCV_SOC, model.negative)
    voltage_v = np.interp(soc, OCV_SOC, model.ocv + model.negative) - negative_v + offset_v
    negative_v = -voltage_v if model.properties.plateau else negative_v
    errors_v = np.zeros((compare.POINTS, compare.ERRORS))
    return compare.LoadCurve(compare.Conditions(-0.1, 25), charge, voltage_v, negative_v, errors_v, 0.004, 0.01)


def test_lost_lithium_is_read_from_a_plateau_whatever_its_resistance():
    for offset_v in (0, -0.1):
        loss = compare.loss_between(curve_of("lfp"), curve_of("lfp", 1, 0.12, offset_v), 1.0, has_plateau=True)
        assert loss.mean == pytest.approx(0.12, abs=0.015)


@pytest.mark.parametrize("chemistry", ["lfp", "nmc"])
def test_a_higher_resistance_is_no_wear(chemistry):
    now = curve_of(chemistry, offset_v=-0.03)._replace(drop_v=0.04)
    assert abs(compare.loss_between(curve_of(chemistry), now, 1.0, chemistry == "lfp").mean) < 0.01


def test_curves_that_share_too_little_are_not_compared():
    then = curve_of("nmc")
    assert compare.loss_between(then, then._replace(charge=then.charge - 0.6), 1.0, False) is None


def test_finer_grids_move_neither_a_loss_nor_an_alignment(monkeypatch):
    model = load_model("nmc")
    ocv_v = np.interp(CHARGE_GRID, 0.1 + 0.9 * OCV_SOC, model.ocv)

    def found():
        loss = compare.loss_between(curve_of("nmc"), curve_of("nmc", 0.9, 0.05), 1.0, False)
        aligned = alignment.align_negative(Potentials(model), ocv_v, (0.35, 0.98), 1.0, alignment.OcvErrors(0.01, 0))
        return [*loss, *aligned.measured]

    before = found()
    grids = {compare: ("LOG_STRETCHES", "LITHIUM_LOSSES", "NARROWED_SIGMAS"), alignment: ("DEPTHS", "LOG_SIZES")}
    for module, names in grids.items():
        for name in names:
            grid = getattr(module, name)
            monkeypatch.setattr(module, name, np.interp(np.arange(0, len(grid) - 0.9, 0.5), np.arange(len(grid)), grid))
    np.testing.assert_allclose(found(), before, atol=0.003)


def test_every_make_in_the_family_has_a_credit_and_an_oxides_curve():
    for make in oxide_makes():
        assert make.credit and 3.5 < np.median(make.ocv_v) < 4.0 < make.ocv_v[-1] < 4.3


@pytest.mark.parametrize(("kind", "seed"), [("lfp_solar", 503), ("nmc_solar", 502)])
def test_a_worn_pack_is_measured_in_its_first_two_days(kind, seed):
    history = of_any_health(draw(kind, seed, 2, cell_count=4), seed)
    engine = owners_engine(history.chemistry, history.rated_ah, 4)
    engine.run(history.block(slice(0, 60)))
    early = engine.latest()
    assert "has not been measured yet" in answer_words(pack_payload(early), cell_columns(early))[0]
    assert pack_payload(early)["fade_pct"] is None
    engine.run(history.block(slice(60, None)))
    last = engine.finish()
    assert last.health.source != "assumed"
    assert abs(last.capacity_ah - history.pack_ah[-1]) < 2 * last.capacity_sigma_ah < 0.3 * history.rated_ah


def test_a_pack_that_does_not_age_shows_no_fade_as_the_season_turns():
    found = fade.year("lfp_solar", 502, ages=False, days=75, cell_count=2)
    assert abs(found.found) < min(1, 2 * found.sigma)


def test_a_real_cell_is_followed_through_its_life(data):
    row = next(row for row in real.index("ageing") if row["name"] == "cs2_36")
    engine, log = real.owners_recording(row)
    engine.run(real.block(log))
    last = engine.finish()
    found = fade.fade_of(last, log["time_s"], log["capacity_ref_ah"])
    assert found.true > 25 and abs(found.found - found.true) < 2 * found.sigma < 15
    assert abs(last.capacity_ah - log["capacity_ref_ah"][-1]) < 2 * last.capacity_sigma_ah
    state = pack_payload(last)
    assert state["fade_trend_pct"][0] == 0 and state["fade_trend_pct"][-1] == pytest.approx(state["fade_pct"], abs=0.1)
    assert "it has worn" in " ".join(answer_words(state, cell_columns(last)))
