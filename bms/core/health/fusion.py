"""One slow Kalman filter a cell, which weighs every method's capacity.

It has a track for what rests say, and one for what curves say. Measurements on one track err alike, so a run of
them soon stops adding evidence, and cannot wash out the other track. A third holds what was learnt from the whole
record. That has every rest and curve in it, so it stands alone wherever there is one.
"""

import math

import numpy as np

from bms.core.health.measurement import METHODS, Measurement
from bms.core.numeric import Bools, Floats, Records, Saved

# Sigmas and rates are shares of rated capacity.
ASSUMED_SIGMA = 0.1  # design: of a capacity that has not been measured
VAGUEST_SIGMA = 0.07  # tuned on ageing: a vaguer measurement is no better than that assumption
WALK_A_CYCLE, FADE_A_CYCLE = 0.001, 0.0002  # tuned on ageing: how a sigma grows with use
FADE_A_DAY = 0.00005  # physics: calendar ageing is about 2 % a year
UNSEEN_A_DAY, UNSEEN_DAYS = 0.02, 2.0  # tuned on ageing: and when the pack was used unwatched, for up to this long
SHARED_ON_TRACK, SHARED_ACROSS = 0.5, 0.15  # tuned on ageing: of the smaller variance, what two measurements share
FLOOR = 0.75  # tuned on ageing: no run of measurements is surer than this share of their sigma
GATE_SIGMAS = 3.5  # design: a measurement further off is an outlier
CREDIT_GAIN = 0.1  # design: a measurement with less weight is not named as the source
LEAST_CAPACITY = 0.05  # numerical

_TRACK = np.dtype(
    [("capacity_ah", float), ("sigma_ah", float), ("measured_s", float), ("method", np.int64), ("doubt", np.int64)]
)
_KEYS = {  # of the saved state, and the fields that they hold
    "capacity_ah": "capacity_ah",
    "sigma_ah": "sigma_ah",
    "measured_s": "measured_s",
    "method": "method",
    "outlier_side": "doubt",
}


def _blend(variance: Floats, noise: Floats, share: float) -> tuple[Floats, Floats]:
    """The gain and the resulting variance, for an estimate and a measurement whose errors are correlated."""
    shared = share * np.minimum(variance, noise)
    gain = (variance - shared) / (variance + noise - 2 * shared)
    return gain, variance - gain * (variance - shared)


class CapacityFusion:
    def __init__(self, cell_count: int, rated_ah: float) -> None:
        self._rated_ah = rated_ah
        self.tracks: Records = np.zeros((3, cell_count), _TRACK)
        self._occasions, self._before = ["", ""], self.tracks.copy()
        self.revision = 0  # steps whenever a measurement is taken or withdrawn
        self.forget(slice(None))

    def combine(self) -> None:
        """Set the fused `capacity_ah`, `sigma_ah`, `method` and `measured_s` from the tracks."""
        rests, curves, learnt = self.tracks
        gain, variance = _blend(rests["sigma_ah"] ** 2, curves["sigma_ah"] ** 2, SHARED_ACROSS)
        both = (rests["method"] > 0) & (curves["method"] > 0)
        gain, miss_ah = np.where(both, gain, curves["method"] > 0), curves["capacity_ah"] - rests["capacity_ah"]
        leader = np.where(gain > 0.5, curves, rests)
        discord = np.maximum(miss_ah**2 / (rests["sigma_ah"] ** 2 + curves["sigma_ah"] ** 2), 1)
        leader["capacity_ah"] = rests["capacity_ah"] + gain * miss_ah
        leader["sigma_ah"] = np.where(both, np.sqrt(variance * discord), leader["sigma_ah"])
        leader = np.where(learnt["method"] > 0, learnt, leader)
        self.capacity_ah: Floats = leader["capacity_ah"]
        self.sigma_ah: Floats = leader["sigma_ah"]
        self.method, self.measured_s = leader["method"], leader["measured_s"]
        self.measured: Bools = self.method > 0

    def forget(self, cell: int | slice) -> None:
        self.tracks[:, cell] = self._rated_ah, ASSUMED_SIGMA * self._rated_ah, np.nan, 0, 0
        self._occasions, self.revision = ["", ""], self.revision + 1
        self.combine()

    def _widen(self, walk: float, fade: float) -> None:
        for tracks in (self.tracks, self._before):
            wider_ah = np.hypot(tracks["sigma_ah"], walk * self._rated_ah) + fade * self._rated_ah
            tracks["sigma_ah"] = wider_ah.clip(max=ASSUMED_SIGMA * self._rated_ah)
        self.combine()

    def age(self, cycles: float, days: float) -> None:
        self._widen(WALK_A_CYCLE * math.sqrt(cycles), FADE_A_CYCLE * cycles + FADE_A_DAY * days)

    def unseen(self, duration_s: float, chance: float = 1.0) -> None:
        self._widen(math.sqrt(chance) * UNSEEN_A_DAY * math.sqrt(min(duration_s / 86400, UNSEEN_DAYS)), 0)

    def doubt_model(self) -> None:
        """The capacities stay, as no more than a guess."""
        learnt = self.tracks[2]["method"] > 0
        self.tracks[:2, learnt], self.tracks[2]["method"] = self.tracks[2, learnt], 0
        self._widen(ASSUMED_SIGMA, 0)

    def take_learnt(self, measurement: Measurement, time_s: float) -> None:
        track, given = self.tracks[2], np.isfinite(measurement.capacity_ah)
        track["capacity_ah"][given], track["sigma_ah"][given] = (
            measurement.capacity_ah[given],
            measurement.sigma_ah[given],
        )
        track["method"][given], track["measured_s"][given] = METHODS.index(measurement.method), time_s
        self.revision += 1
        self.combine()

    def update(self, measurement: Measurement, occasion: str, time_s: float) -> Bools:
        """Returns the cells that took it. A second measurement from one rest or curve replaces the first."""
        number = int(measurement.method != "two_point")
        track, prior = self.tracks[number], self._before[number]
        if occasion != self._occasions[number]:
            self._occasions[number], prior[:] = occasion, track
        given = np.isfinite(measurement.capacity_ah) & (measurement.sigma_ah < VAGUEST_SIGMA * self._rated_ah)
        given &= self.tracks[2]["method"] == 0
        before_ah = track["capacity_ah"].copy()
        track[given] = prior[given]
        self.combine()
        noise, surprise_ah = measurement.sigma_ah**2, measurement.capacity_ah - self.capacity_ah
        far = self.measured & (surprise_ah**2 > GATE_SIGMAS**2 * (self.sigma_ah**2 + noise))
        # One outlier is set aside. A second on the same side means that the estimate was wrong.
        refused = given & far & (prior["doubt"] * surprise_ah <= 0)
        taken, miss_ah = given & ~refused, measurement.capacity_ah - prior["capacity_ah"]
        variance = np.where(far | (prior["method"] == 0), self._rated_ah**2, prior["sigma_ah"] ** 2)
        gain, blended = _blend(variance, noise, SHARED_ON_TRACK)
        track["doubt"][taken], track["doubt"][refused] = 0, np.sign(surprise_ah[refused])
        track["sigma_ah"][refused] = np.maximum(prior["sigma_ah"], abs(surprise_ah) / 2)[refused]  # it may be right
        track["capacity_ah"][taken] = (prior["capacity_ah"] + gain * miss_ah)[taken].clip(
            LEAST_CAPACITY * self._rated_ah
        )
        track["sigma_ah"][taken] = np.sqrt(np.maximum(blended, np.minimum(variance, FLOOR**2 * noise)))[taken]
        credited = taken & (gain > CREDIT_GAIN)
        track["method"][credited], track["measured_s"][credited] = METHODS.index(measurement.method), time_s
        other_ah = self.tracks[1 - number]["sigma_ah"]  # it is overruled too, unless it is much the surer
        other_ah[taken & far & (measurement.sigma_ah < 2 * other_ah)] = ASSUMED_SIGMA * self._rated_ah
        self.revision += bool(taken.any() or (track["capacity_ah"] != before_ah).any())
        self.combine()
        return np.asarray(taken)

    def export(self) -> Saved:
        return {key: self.tracks[field] for key, field in _KEYS.items()}

    def restore(self, saved: Saved) -> None:
        for key, field in _KEYS.items():
            self.tracks[field] = saved[key]
        self.tracks["capacity_ah"][self.tracks["method"] == 0] = self._rated_ah  # the rating may have been corrected
        self.combine()
