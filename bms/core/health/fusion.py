"""One slow Kalman filter a cell, which weighs every method's capacity.

It has a track for what rests say, and one for what curves say. Measurements on one track err alike, so a run of
them soon stops adding evidence, and cannot wash out the other track. A third holds what was learnt from the whole
record. That has every rest and curve in it, so it stands alone wherever there is one.
"""

import math

import numpy as np

from bms.core.health.measurement import METHODS, Measurement
from bms.core.health.tuning import FUSION
from bms.core.numeric import Bools, Floats, Records, Saved, record

# Sigmas and rates are shares of rated capacity.
ASSUMED_SIGMA = 0.1  # design: of a capacity that has not been measured
FADE_PER_DAY = 0.00005  # physics: calendar ageing is about 2 % a year
GATE_SIGMAS = 3.5  # design: a measurement further off is an outlier
CREDIT_GAIN = 0.1  # design: a measurement with less weight is not named as the source
LEAST_CAPACITY = 0.05  # numerical
RESTS, CURVES, LEARNT, TRACKS = range(4)

# Its fields are keys of the saved state too. `outlier_side` is the sign of the last measurement, if that was set aside.
_TRACK = record("capacity_ah", "sigma_ah", "measured_s", method=np.int64, outlier_side=np.int64)


def _blend(variance: Floats, noise: Floats, share: float) -> tuple[Floats, Floats]:
    """The gain and the resulting variance, for an estimate and a measurement whose errors are correlated."""
    shared = share * np.minimum(variance, noise)
    gain = (variance - shared) / (variance + noise - 2 * shared)
    return gain, variance - gain * (variance - shared)


class CapacityFusion:
    def __init__(self, cell_count: int, rated_ah: float) -> None:
        self._rated_ah = rated_ah
        self.tracks: Records = np.zeros((TRACKS, cell_count), _TRACK)
        self._occasions = ["", ""]
        self._before = self.tracks.copy()
        self.revision = 0  # steps whenever a measurement is taken or withdrawn
        self.forget(slice(None))

    def combine(self) -> None:
        """Set the fused `capacity_ah`, `sigma_ah`, `method` and `measured_s` from the tracks."""
        rests, curves, learnt = self.tracks
        both = (rests["method"] > 0) & (curves["method"] > 0)
        gain, variance = _blend(rests["sigma_ah"] ** 2, curves["sigma_ah"] ** 2, FUSION.shared_across)
        gain = np.where(both, gain, curves["method"] > 0)
        apart_ah = curves["capacity_ah"] - rests["capacity_ah"]
        # Tracks that are further apart than their sigmas allow widen the result by as much.
        inflation = np.maximum(apart_ah**2 / (rests["sigma_ah"] ** 2 + curves["sigma_ah"] ** 2), 1)
        leader = np.where(gain > 0.5, curves, rests)
        leader["capacity_ah"] = rests["capacity_ah"] + gain * apart_ah
        leader["sigma_ah"] = np.where(both, np.sqrt(variance * inflation), leader["sigma_ah"])
        leader = np.where(learnt["method"] > 0, learnt, leader)
        self.capacity_ah: Floats = leader["capacity_ah"]
        self.sigma_ah: Floats = leader["sigma_ah"]
        self.method = leader["method"]
        self.measured_s = leader["measured_s"]
        self.measured: Bools = self.method > 0

    def forget(self, cell: int | slice) -> None:
        self.tracks[:, cell] = self._rated_ah, ASSUMED_SIGMA * self._rated_ah, np.nan, 0, 0
        self._occasions = ["", ""]
        self.revision = self.revision + 1
        self.combine()

    def _widen(self, walk: float, fade: float) -> None:
        for tracks in (self.tracks, self._before):
            wider_ah = np.hypot(tracks["sigma_ah"], walk * self._rated_ah) + fade * self._rated_ah
            tracks["sigma_ah"] = wider_ah.clip(max=ASSUMED_SIGMA * self._rated_ah)
        self.combine()

    def age(self, cycles: float, days: float) -> None:
        self._widen(FUSION.walk_per_cycle * math.sqrt(cycles), FUSION.fade_per_cycle * cycles + FADE_PER_DAY * days)

    def unseen(self, duration_s: float, chance: float = 1.0) -> None:
        self._widen(
            math.sqrt(chance) * FUSION.unseen_per_day * math.sqrt(min(duration_s / 86400, FUSION.unseen_days)), 0
        )

    def doubt_model(self) -> None:
        """The capacities stay, as no more than a guess."""
        learnt = self.tracks[LEARNT]["method"] > 0
        self.tracks[:LEARNT, learnt] = self.tracks[LEARNT, learnt]
        self.tracks[LEARNT]["method"] = 0
        self._widen(ASSUMED_SIGMA, 0)

    def take_learnt(self, measurement: Measurement, time_s: float) -> None:
        track = self.tracks[LEARNT]
        given = np.isfinite(measurement.capacity_ah)
        track["capacity_ah"][given] = measurement.capacity_ah[given]
        track["sigma_ah"][given] = measurement.sigma_ah[given]
        track["method"][given] = METHODS.index(measurement.method)
        track["measured_s"][given] = time_s
        self.revision += 1
        self.combine()

    def update(self, measurement: Measurement, occasion: str, time_s: float) -> Bools:
        """Returns the cells that took it. A second measurement from one rest or curve replaces the first."""
        rated_ah = self._rated_ah
        own, other = (RESTS, CURVES) if measurement.method == "two_point" else (CURVES, RESTS)
        track = self.tracks[own]
        prior = self._before[own]
        if occasion != self._occasions[own]:
            self._occasions[own] = occasion
            prior[:] = track
        given = np.isfinite(measurement.capacity_ah) & (measurement.sigma_ah < FUSION.vaguest_sigma * rated_ah)
        given &= self.tracks[LEARNT]["method"] == 0
        before_ah = track["capacity_ah"].copy()
        track[given] = prior[given]
        self.combine()

        # One outlier is set aside, though it may be right. A second on the same side means that the estimate was wrong.
        noise = measurement.sigma_ah**2
        innovation_ah = measurement.capacity_ah - self.capacity_ah
        outlier = self.measured & (innovation_ah**2 > GATE_SIGMAS**2 * (self.sigma_ah**2 + noise))
        refused = given & outlier & (prior["outlier_side"] * innovation_ah <= 0)
        track["outlier_side"][refused] = np.sign(innovation_ah[refused])
        track["sigma_ah"][refused] = np.maximum(prior["sigma_ah"], abs(innovation_ah) / 2)[refused]

        taken = given & ~refused
        variance = np.where(outlier | (prior["method"] == 0), rated_ah**2, prior["sigma_ah"] ** 2)
        gain, blended_variance = _blend(variance, noise, FUSION.shared_on_track)
        least_variance = np.minimum(variance, FUSION.floor_share**2 * noise)
        capacity_ah = prior["capacity_ah"] + gain * (measurement.capacity_ah - prior["capacity_ah"])
        track["outlier_side"][taken] = 0
        track["capacity_ah"][taken] = capacity_ah[taken].clip(LEAST_CAPACITY * rated_ah)
        track["sigma_ah"][taken] = np.sqrt(np.maximum(blended_variance, least_variance))[taken]
        credited = taken & (gain > CREDIT_GAIN)
        track["method"][credited] = METHODS.index(measurement.method)
        track["measured_s"][credited] = time_s

        # The other track is overruled too, unless it is much the surer.
        other_sigma_ah = self.tracks[other]["sigma_ah"]
        other_sigma_ah[taken & outlier & (measurement.sigma_ah < 2 * other_sigma_ah)] = ASSUMED_SIGMA * rated_ah
        self.revision += bool(taken.any() or (track["capacity_ah"] != before_ah).any())
        self.combine()
        return np.asarray(taken)

    def export(self) -> Saved:
        return {field: self.tracks[field] for field in _TRACK.names or ()}

    def restore(self, saved: Saved) -> None:
        for field in _TRACK.names or ():
            self.tracks[field] = saved[field]
        self.tracks["capacity_ah"][self.tracks["method"] == 0] = self._rated_ah  # the rating may have been corrected
        self.combine()
