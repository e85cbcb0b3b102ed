"""A pack that is not as its configuration says, or that changes."""

from dataclasses import replace

import mishaps
import numpy as np
import pytest

from bench.learning import findings_raised, owners_engine
from bms.core.sample import Block
from bms.outputs.fields import pack_payload
from bms.state.store import Store
from bms_sim.history.draw import Fault, draw, of_any_health
from bms_sim.physics import DAY_S


def followed(history, chemistry=None, rated_ah=None, cell_step_v=0.0):
    """The engine, its last snapshot, and every finding that it ever gave."""
    engine = owners_engine(
        chemistry or history.chemistry, rated_ah or history.rated_ah, history.cell_v.shape[1], cell_step_v
    )
    events = engine.run(history.block()).events
    assert all(event.kind != "fault" for event in events)
    return engine, engine.latest(), set(findings_raised(events))


def small(kind, days, seed=2, **changes):
    return draw(kind, seed, days, cell_count=4, rated_ah=100, **changes)


def model_text(snapshot):
    (text,) = (finding.text for finding in snapshot.findings if finding.cause == "model")
    return text


def test_lfp_under_nmc_is_named_and_not_overcharged_until_that_is_corrected(tmp_path):
    engine, last, _ = followed(small("lfp_solar", 2), chemistry="nmc")
    assert "like lfp" in model_text(last)
    assert last.charge_voltage_v <= 4 * 3.6
    assert last.soc_sigma > 0.25
    (store := Store(tmp_path, "a")).save(store.capture(engine))
    store.load(engine := owners_engine("nmc", 100, 4))
    assert engine.snapshot().health.safe_max_v == 3.6
    store.load(engine := owners_engine("lfp", 100, 4))
    assert not engine.snapshot().findings


def test_a_reversed_current_is_named():
    history = small("nmc_solar", 2)
    _, last, _ = followed(replace(history, current_a=-history.current_a))
    assert "sign" in model_text(last)


def test_a_current_that_is_reversed_later_is_named_and_teaches_nothing_until_it_is_put_right():
    history = small("nmc_solar", 20)
    is_reversed = (history.time_s > 8 * DAY_S) & (history.time_s < 14 * DAY_S)
    history = replace(history, current_a=np.where(is_reversed, -history.current_a, history.current_a))
    _, meanwhile, _ = followed(mishaps.only(history, history.time_s < 12 * DAY_S))
    assert "sign" in model_text(meanwhile)
    assert meanwhile.capacity_ah == pytest.approx(history.pack_ah[-1], rel=0.15)
    _, last, _ = followed(history)
    assert "model" not in {finding.cause for finding in last.findings}
    _, undisturbed, _ = followed(small("nmc_solar", 20))
    assert abs(last.capacity_ah - undisturbed.capacity_ah) < last.capacity_sigma_ah < 7.5
    assert abs(last.capacity_ah - history.pack_ah[-1]) < 3 * last.capacity_sigma_ah


@pytest.mark.parametrize("rated_ah", [40, 300])
def test_a_wrong_rating_is_named_and_the_true_capacity_learnt(rated_ah, tmp_path):
    history = small("nmc_solar", 6)
    engine, last, _ = followed(history, rated_ah=rated_ah)
    assert "cell.capacity_ah" in model_text(last)
    assert last.capacity_ah == pytest.approx(history.pack_ah[-1], rel=0.15)
    assert abs(last.capacity_ah - history.pack_ah[-1]) < 2.5 * last.capacity_sigma_ah
    (store := Store(tmp_path, "a")).save(store.capture(engine))
    store.load(again := owners_engine("nmc", rated_ah, 4))
    assert pack_payload(again.snapshot())["capacity_ah"] == pack_payload(last)["capacity_ah"]


def test_a_pack_that_first_passes_for_a_worn_one_is_learnt_at_its_own_size():
    history = mishaps.rating_doubled("nmc_solar", 101)
    _, last, _ = followed(mishaps.only(history, history.time_s < 12 * DAY_S))
    assert "cell.capacity_ah" in model_text(last)
    assert abs(last.capacity_ah - history.pack_ah[-1]) < 2 * last.capacity_sigma_ah < 20


def test_fits_that_keep_missing_by_ten_millivolts_are_not_trusted():
    history = mishaps.current_wraps("nmc_solar", 101)
    history = mishaps.only(history, history.time_s < 22 * DAY_S)
    engine = owners_engine("nmc", 100, mishaps.CELLS)
    rows, events = engine.run(history.block())
    assert any("No cell of this chemistry fits" in event.text for event in events)
    assert {"model", "current_sensor"} & {finding.cause for finding in engine.latest().findings}
    lately = history.time_s > 20 * DAY_S
    assert rows["soc_sigma"][lately].mean() >= 0.1
    assert (abs(rows["soc"] - history.soc) < 3 * rows["soc_sigma"])[lately].all()


def test_soc_does_not_climb_on_the_plateau_while_the_error_of_the_top_knee_fades():
    history = mishaps.rating_doubled("lfp_solar", 101)
    history = mishaps.only(history, history.time_s < 14 * DAY_S)
    soc = owners_engine("lfp", history.rated_ah, mishaps.CELLS).run(history.block()).rows["soc"]
    at_night = (history.time_s > 8 * DAY_S) & ((history.time_s + 3 * 3600) % DAY_S < 9 * 3600)
    assert abs(soc - history.soc)[at_night].max() < 0.1


def test_a_fit_across_an_exchange_of_the_pack_does_not_leave_it_without_a_capacity():
    history = mishaps.bigger_pack_fitted("nmc_solar", 401)
    _, last, _ = followed(history)
    assert abs(last.capacity_ah - history.pack_ah[-1]) < 2.5 * last.capacity_sigma_ah < 40
    assert abs(last.soc - history.soc[-1]) < 3 * last.soc_sigma


def test_hourly_rows_with_some_jitter_give_a_capacity():
    history = small("lfp_solar", 6)
    hourly = mishaps.only(history, history.time_s % 3600 == 0)
    jitter_s = np.random.default_rng(0).uniform(-4, 4, len(hourly.time_s))
    mean_a = history.current_a.reshape(-1, 60).mean(axis=1)
    _, last, _ = followed(replace(hourly, time_s=hourly.time_s + jitter_s, current_a=mean_a))
    assert last.health.source == "learnt"
    assert abs(last.capacity_ah - history.pack_ah[-1]) < 2.5 * last.capacity_sigma_ah


def test_cells_that_are_not_read_are_named():
    history = small("lfp_solar", 1)
    _, last, _ = followed(replace(history, cell_v=history.cell_v[:, :3], pack_v=history.cell_v.sum(axis=1)))
    assert "that of 4 cells" in model_text(last)


@pytest.mark.parametrize("kind", ["lfp_solar", "nmc_commute", "sodium_solar"])
def test_a_sound_pack_raises_none(kind):
    history = small(kind, 8)
    assert {cause for _, cause in followed(replace(history, pack_v=history.cell_v.sum(axis=1)))[2]} <= {"capacity"}


def test_cells_added_in_parallel_are_learnt_within_days():
    history = small("nmc_solar", 18)
    factor = np.where(history.time_s > 10 * DAY_S, 2, 1)
    _, last, _ = followed(replace(history, current_a=history.current_a * factor))
    assert "has changed to about" in model_text(last)
    assert abs(last.capacity_ah - 2 * history.pack_ah[-1]) < 2.5 * last.capacity_sigma_ah < 40


@pytest.mark.parametrize("factor", [0.69, 0.83])
def test_a_step_of_the_whole_pack_is_named_and_is_no_wear_and_nothing_is_forgotten(factor):
    history = mishaps.rescaled(mishaps.sound("nmc_solar", 2), factor)
    _, last, _ = followed(mishaps.only(history, history.time_s < 26 * DAY_S))
    assert "has changed to about" in model_text(last)
    assert abs(last.capacity_ah - history.pack_ah[-1]) < 2 * last.capacity_sigma_ah
    assert last.health.fade.since_s < 5 * DAY_S and abs(last.health.fade.lost_ah) < 3


def test_a_long_plateau_that_passes_for_a_larger_pack_leaves_the_rating_inside_the_error_bar():
    history = of_any_health(draw("lfp_shallow", 501, 26, cell_count=4), 501)
    _, last, _ = followed(history)
    assert abs(last.capacity_ah - history.pack_ah[-1]) < 2.5 * last.capacity_sigma_ah


def test_a_pack_with_a_wrong_rating_still_has_its_small_cell_named():
    history = small("nmc_solar", 8)
    _, last, _ = followed(history, rated_ah=60)
    assert {(finding.cell, finding.cause) for finding in last.findings} == {(None, "model"), (4, "capacity")}


def test_a_second_change_within_days_of_the_first_is_followed_too():
    history = mishaps.parallel_pack_sleeps("nmc_solar", 100)
    _, last, _ = followed(mishaps.only(history, history.time_s < 26 * DAY_S))
    assert abs(last.capacity_ah - history.pack_ah[-1]) < 2 * last.capacity_sigma_ah < 15


def test_a_cell_that_has_lost_much_lithium_is_not_taken_for_one_that_has_more():
    history = mishaps.sound("nmc_solar", 101)
    _, last, _ = followed(mishaps.only(history, history.time_s < 14 * DAY_S))
    assert last.health.cells.capacity_ah.argmin() == history.capacity_ah.argmin()


@pytest.mark.parametrize("kind", ["lfp_solar", "nmc_solar"])
def test_a_failing_cell_is_followed_and_is_no_leak(kind):
    history = draw(kind, 2, 32, cell_count=8, rated_ah=100, failing=Fault(3, 7, 0.15))
    _, last, found = followed(history)
    short_ah, true_ah = (np.median(ah) - ah[3] for ah in (last.health.cells.capacity_ah, history.capacity_ah))
    assert short_ah == pytest.approx(true_ah, abs=3.5)
    assert {cause for cell, cause in found if cell == 4} == {"capacity"}


def short_of_the_median_ah(snapshot, history):
    """By cell: what was found, what is true, and the sigma of the one against the others."""
    cells = snapshot.health.cells
    own_sigma_ah = np.sqrt(cells.sigma_ah**2 - cells.sigma_ah.min() ** 2 + 0.7**2)
    return *(np.median(ah) - ah for ah in (cells.capacity_ah, history.capacity_ah)), own_sigma_ah


@pytest.mark.parametrize(("kind", "seed"), [("lfp_solar", 3), ("lfp_shallow", 2), ("nmc_solar", 2)])
def test_a_cell_that_loses_active_material_is_followed_and_the_others_keep_their_size(kind, seed):
    history = draw(kind, seed, 42, cell_count=8, rated_ah=100, shrinking=Fault(3, 14, 0.16))
    _, last, found = followed(history)
    short_ah, true_ah, _ = short_of_the_median_ah(last, history)
    assert short_ah[3] == pytest.approx(true_ah[3], abs=3)
    assert np.delete(short_ah, 3) == pytest.approx(np.delete(true_ah, 3), abs=1.5)
    assert {cause for cell, cause in found if cell == 4} == {"capacity"}


def test_a_cell_that_fails_where_its_size_is_hardly_seen_has_a_wide_error_bar():
    history = draw("lfp_solar", 1, 46, cell_count=8, rated_ah=100, failing=Fault(3, 14, 0.15))
    short_ah, true_ah, sigma_ah = short_of_the_median_ah(followed(history)[1], history)
    assert abs(short_ah[3] - true_ah[3]) < 2 * sigma_ah[3] < short_ah[3]


def test_a_sharp_graphite_step_does_not_make_sound_cells_small():
    history = draw("lfp_solar", 0, 10, cell_count=8, rated_ah=100)
    short_ah, true_ah, _ = short_of_the_median_ah(followed(history)[1], history)
    assert short_ah == pytest.approx(true_ah, abs=2)


def test_a_daily_swing_of_a_high_cell_is_no_leak():
    _, _, found = followed(draw("nmc_solar", 5, 46, cell_count=8, rated_ah=100))
    assert {cause for _, cause in found} <= {"capacity"}


def test_another_resistance_on_the_plateau_is_no_change_of_capacity():
    history = draw("lfp_solar", 101, 36, cell_count=8, rated_ah=100)
    lower_v = 0.01 * history.current_a / history.rated_ah * (history.time_s > 20 * DAY_S)
    _, _, found = followed(replace(history, cell_v=history.cell_v - lower_v[:, None]))
    assert (None, "model") not in found


@pytest.mark.parametrize("kind", ["nmc_commute", "nmc_solar"])
def test_cells_that_are_read_in_coarse_steps_are_not_blamed_and_widen_the_error_bar(kind):
    history = draw(kind, 3, 8, cell_count=8, rated_ah=100)
    _, fine, found_when_fine = followed(history)
    _, coarse, found = followed(replace(history, cell_v=history.cell_v // 0.02 * 0.02), cell_step_v=0.02)
    assert found <= found_when_fine
    cells, fine_cells = coarse.health.cells, fine.health.cells
    assert np.median(cells.sigma_ah) > np.median(fine_cells.sigma_ah)
    assert (abs(cells.capacity_ah - fine_cells.capacity_ah) < cells.sigma_ah).all()
    assert abs(coarse.soc - history.soc[-1]) < 2 * coarse.soc_sigma


def test_a_cell_that_is_bled_by_hand_is_not_blamed():
    history = draw("nmc_solar", 4, 24, cell_count=8, rated_ah=100, added=Fault(3, 12.2, -0.08))
    history = mishaps.only(history, abs(history.time_s - 12.2 * DAY_S) > 1200)
    _, last, found = followed(history)
    assert not [cause for cell, cause in found if cell == 4]
    assert abs(last.capacity_ah - history.pack_ah[-1]) < 2 * last.capacity_sigma_ah


def test_a_wrong_rescaling_is_undone():
    history = small("lfp_solar", 9)
    engine = owners_engine("lfp", 100, 4)
    samples = list(history.samples())
    engine.run(Block.of(samples[:4320]))
    engine._health.sources["record"].resize(0.23)
    engine.run(Block.of(samples[4320:]))
    last = engine.latest()
    assert abs(last.capacity_ah - history.pack_ah[-1]) < 2 * last.capacity_sigma_ah < 21
