"""One capacity estimate for each cell, which may drift, and which every method's measurements reach.

Each kind of evidence has a track of its own, which is a slow Kalman filter. Measurements on one track err alike, so a
run of them soon stops adding evidence, and cannot wash out another track. The estimate is made from the tracks:

- Rests and curves err in different ways, so they are blended, and narrow each other.
- The identification's record has every rest and curve in it. So those cannot narrow a learnt capacity. They take over
  from it when it is stale, and they are surer.
- A count from end to end is in that record too, but needs no model. It is weighed in, and the surer sigma stands.

Wherever two tracks contradict each other, the sigma grows until it covers both.
"""

import math
from dataclasses import replace

import numpy as np

from bms.core.health.measurement import METHODS, Measurement
from bms.core.health.tuning import FUSION
from bms.core.numeric import Bools, Floats, Records, Saved, median, record

# Sigmas and rates are shares of rated capacity.
ASSUMED_SIGMA = 0.1  # design: of a capacity that has not been measured
FADE_PER_DAY = 0.00005  # physics: calendar ageing is about 2 % a year
GATE_SIGMAS = 3.5  # design: a measurement further off is an outlier
CREDIT_GAIN = 0.1  # design: a measurement with less weight is not named as the source
LEAST_CAPACITY = 0.05  # numerical
CONTRADICTION_SIGMAS = 2.5  # design: two tracks that are further apart cannot both be right
STALE_S = 7 * 86400.0  # design: a learnt capacity that is this old has missed two identifications
SURER_SHARE = 0.75  # design: a learnt capacity with under this share of the last one's sigma has new evidence,
SCATTER_SIGMAS = 1.5  # design: as has one that is further from it than this
RESTS, CURVES, LEARNT, COUNTED, TRACKS = range(5)
_TRACK_OF = {"two_point": RESTS, "counted": COUNTED}  # every other method reads a curve

# Its fields are keys of the saved state too. `outlier_side` is the sign of the last measurement, if that was set aside.
_TRACK = record("capacity_ah", "sigma_ah", "measured_s", method=np.int64, outlier_side=np.int64)


def _blend(variance: Floats, noise: Floats, share: float) -> tuple[Floats, Floats]:
    """The gain and the resulting variance, for an estimate and a measurement whose errors are correlated."""
    shared = share * np.minimum(variance, noise)
    gain = (variance - shared) / (variance + noise - 2 * shared)
    return gain, variance - gain * (variance - shared)


def _merge(first: Records, second: Records, gain: Floats, sigma_ah: Floats) -> Records:
    """`second` has the weight `gain`, and the result has this sigma. Where only one is measured, it stands alone."""
    both = (first["method"] > 0) & (second["method"] > 0)
    gain = np.where(both, gain, second["method"] > 0)
    apart_ah = second["capacity_ah"] - first["capacity_ah"]
    contradict = abs(apart_ah) > CONTRADICTION_SIGMAS * np.hypot(first["sigma_ah"], second["sigma_ah"])
    covering_ah = contradict * np.maximum(gain, 1 - gain) * abs(apart_ah) / 2
    merged = first.copy()
    np.copyto(merged, second, casting="no", where=gain > 0.5)
    merged["capacity_ah"] = first["capacity_ah"] + gain * apart_ah
    merged["sigma_ah"] = np.where(both, np.maximum(sigma_ah, covering_ah), merged["sigma_ah"])
    return merged


def _combine(tracks: Records) -> Records:
    rests, curves, learnt, counted = tracks
    gain, variance = _blend(rests["sigma_ah"] ** 2, curves["sigma_ah"] ** 2, FUSION.shared_across)
    apart_ah = curves["capacity_ah"] - rests["capacity_ah"]
    birge_ratio = np.maximum(abs(apart_ah) / np.hypot(rests["sigma_ah"], curves["sigma_ah"]), 1)
    found = _merge(rests, curves, gain, np.sqrt(variance) * birge_ratio)

    takes_over = (found["measured_s"] > learnt["measured_s"] + STALE_S) & (found["sigma_ah"] < learnt["sigma_ah"])
    found = _merge(learnt, found, takes_over * 1.0, np.where(takes_over, found["sigma_ah"], learnt["sigma_ah"]))

    gain, _ = _blend(found["sigma_ah"] ** 2, counted["sigma_ah"] ** 2, FUSION.shared_on_track)
    return _merge(found, counted, gain, np.minimum(found["sigma_ah"], counted["sigma_ah"]))


class CapacityFusion:
    def __init__(self, cell_count: int, rated_ah: float) -> None:
        """`rated_ah` is the part of the rating that lies between the cut-offs."""
        self._rated_ah = rated_ah
        self.tracks: Records = np.zeros((TRACKS, cell_count), _TRACK)
        self._occasions = [""] * TRACKS
        self._before = self.tracks.copy()
        self._least_sigma_ah: Floats = np.zeros((TRACKS, 1))
        self.revision = 0  # steps whenever a measurement is taken or withdrawn
        self.contradicted = False  # by a measurement, since the last identification
        self.forget(slice(None))

    def combine(self) -> None:
        """Set the fused `capacity_ah`, `sigma_ah`, `method` and `measured_s` from the tracks."""
        doubted = self.tracks.copy()
        doubted["sigma_ah"] = np.maximum(doubted["sigma_ah"], self._least_sigma_ah)
        fused = _combine(doubted)
        least_ah = np.where(fused["method"] == METHODS.index("counted"), *self._least_sigma_ah[[COUNTED, LEARNT]])
        self.capacity_ah: Floats = fused["capacity_ah"]
        self.sigma_ah: Floats = np.maximum(fused["sigma_ah"], least_ah)
        self.method = fused["method"]
        self.measured_s = fused["measured_s"]
        self.measured: Bools = self.method > 0

    def set_least_sigma(self, by_model_ah: float, by_sensor_ah: float) -> None:
        """While the model or the current sensor is in doubt, no method is surer than this. A count needs no model."""
        least_ah = np.full((TRACKS, 1), max(by_model_ah, by_sensor_ah))
        least_ah[COUNTED] = by_sensor_ah
        if (least_ah != self._least_sigma_ah).any():
            self._least_sigma_ah = least_ah
            self.combine()

    @property
    def disagreement_ah(self) -> float:
        """How far apart the usual cell's two most contradictory tracks are; 0 if none contradict."""
        capacity_ah = np.where(self.tracks["method"] > 0, self.tracks["capacity_ah"], np.nan)
        sigma_ah = self.tracks["sigma_ah"]
        apart_ah = abs(capacity_ah[:, None] - capacity_ah)
        contradict = apart_ah > GATE_SIGMAS * np.hypot(sigma_ah[:, None], sigma_ah)
        return median(np.where(contradict, apart_ah, 0).max(axis=(0, 1)))

    def expect(self, rated_ah: float) -> None:
        """The pack is of another size than its rating says. That is what an unmeasured cell is now taken to hold."""
        unmeasured = self.tracks["method"] == 0
        self.tracks["capacity_ah"][unmeasured] = rated_ah
        self.tracks["sigma_ah"][unmeasured] = ASSUMED_SIGMA * rated_ah
        self._rated_ah = rated_ah
        self.combine()

    def _keep_only(self, track: int, cell: int | slice) -> None:
        kept = self.tracks[track].copy()
        self.forget(cell)
        self.tracks[track] = kept
        self.combine()

    def keep_only_learnt(self, cell: int) -> None:
        self._keep_only(LEARNT, cell)

    def keep_only_counted(self) -> None:
        self._keep_only(COUNTED, slice(None))

    def forget(self, cell: int | slice) -> None:
        self.tracks[:, cell] = self._rated_ah, ASSUMED_SIGMA * self._rated_ah, np.nan, 0, 0
        self._occasions = [""] * TRACKS
        self.revision = self.revision + 1
        self.combine()

    def _widen(self, walk: float, fade: float) -> None:
        for tracks in (self.tracks, self._before):
            wider_ah = np.hypot(tracks["sigma_ah"], walk * self._rated_ah) + fade * self._rated_ah
            tracks["sigma_ah"] = np.maximum(wider_ah.clip(max=ASSUMED_SIGMA * self._rated_ah), tracks["sigma_ah"])
        self.combine()

    def age(self, cycles: float, days: float) -> None:
        self._widen(FUSION.walk_per_cycle * math.sqrt(cycles), FUSION.fade_per_cycle * cycles + FADE_PER_DAY * days)

    def unseen(self, duration_s: float, chance: float = 1.0) -> None:
        days = min(duration_s / 86400, FUSION.unseen_days)
        self._widen(FUSION.unseen_per_day * math.sqrt(chance * days), 0)

    def doubt_model(self) -> None:
        """The capacities stay, as no more than a guess."""
        self.tracks[RESTS] = _combine(self.tracks)
        self.tracks[CURVES:]["method"] = 0
        self._widen(ASSUMED_SIGMA, 0)

    def steadied(self, learnt: Measurement, aged_ah: float) -> Measurement:
        """Fits to nearly the same record scatter, so a step that all cells take together is spread over several.

        The sigma grows by what is left of it. A fit stands as it is if it is much the surer, or contradicts the last.
        """
        last = self.tracks[LEARNT]
        both = (last["method"] > 0) & np.isfinite(learnt.capacity_ah)
        if not both.any():
            return learnt
        step_ah = median((learnt.capacity_ah - last["capacity_ah"])[both]) - aged_ah
        sigma_ah = median(learnt.sigma_ah[both])
        if sigma_ah < SURER_SHARE * median(last["sigma_ah"][both]) or abs(step_ah) > SCATTER_SIGMAS * sigma_ah:
            return learnt
        rest_ah = (1 - FUSION.refit_gain) * step_ah
        return replace(learnt, capacity_ah=learnt.capacity_ah - rest_ah, sigma_ah=np.hypot(learnt.sigma_ah, rest_ah))

    def take_learnt(self, measurement: Measurement, time_s: float, aged_ah: float) -> None:
        """`aged_ah` is what the cells have really gained since the last such call. The other tracks follow that."""
        others = self.tracks["method"] > 0
        self.tracks["capacity_ah"][others] += aged_ah
        track = self.tracks[LEARNT]
        given = np.isfinite(measurement.capacity_ah)
        track["capacity_ah"][given] = measurement.capacity_ah[given]
        track["sigma_ah"][given] = measurement.sigma_ah[given]
        track["method"][given] = METHODS.index(measurement.method)
        track["measured_s"][given] = time_s
        self.contradicted = False
        self.revision += 1
        self.combine()

    def update(self, measurement: Measurement, occasion: str, time_s: float) -> Bools:
        """Returns the cells that took it. A second measurement from one rest, curve or sweep replaces the first."""
        rated_ah = self._rated_ah
        own = _TRACK_OF.get(measurement.method, CURVES)
        track = self.tracks[own]
        prior = self._before[own]
        if occasion != self._occasions[own]:
            self._occasions[own] = occasion
            prior[:] = track
        given = np.isfinite(measurement.capacity_ah) & (measurement.sigma_ah < FUSION.vaguest_sigma * rated_ah)
        before_ah = track["capacity_ah"].copy()
        track[given] = prior[given]
        fused = _combine(self.tracks)

        # What both have from a learnt model cancels in their difference.
        noise = measurement.sigma_ah**2
        innovation_ah = measurement.capacity_ah - fused["capacity_ah"]
        shared = np.minimum(measurement.shared_ah, fused["sigma_ah"]) ** 2
        difference_variance = fused["sigma_ah"] ** 2 + noise - 2 * shared
        outlier = given & (fused["method"] > 0) & (innovation_ah**2 > GATE_SIGMAS**2 * difference_variance)
        self.contradicted |= bool(outlier.any())

        # One outlier is set aside, though it may be right. A second on the same side means that the estimate was wrong.
        first_outlier = outlier & (prior["outlier_side"] * innovation_ah <= 0)
        for doubted in (track, self.tracks[LEARNT]):
            doubted["sigma_ah"][first_outlier] = np.maximum(doubted["sigma_ah"], abs(innovation_ah) / 2)[first_outlier]

        # A count is taken even so, as the owner may have made it on purpose, but it is not yet trusted.
        taken = given & (~first_outlier | (own == COUNTED))
        noise = np.where(first_outlier, np.maximum(noise, (innovation_ah / CONTRADICTION_SIGMAS) ** 2), noise)
        variance = np.where(outlier | (prior["method"] == 0), rated_ah**2, prior["sigma_ah"] ** 2)
        gain, blended_variance = _blend(variance, noise, FUSION.shared_on_track)
        floor_share = 1.0 if own == COUNTED else FUSION.floor_share  # each count has the same two ends
        least_variance = np.minimum(variance, np.maximum(floor_share**2 * noise, measurement.shared_ah**2))
        capacity_ah = prior["capacity_ah"] + gain * (measurement.capacity_ah - prior["capacity_ah"])
        track["outlier_side"][given] = (np.sign(innovation_ah) * first_outlier)[given]
        track["capacity_ah"][taken] = capacity_ah[taken].clip(LEAST_CAPACITY * rated_ah)
        track["sigma_ah"][taken] = np.sqrt(np.maximum(blended_variance, least_variance))[taken]
        credited = taken & (gain > CREDIT_GAIN)
        track["method"][credited] = METHODS.index(measurement.method)
        track["measured_s"][credited] = time_s

        # The other tracks are overruled too, unless they are much the surer. One curve says less than the record does.
        for other in set(range(TRACKS)) - ({CURVES, LEARNT, COUNTED} if own == CURVES else {own}):
            sigma_ah = self.tracks[other]["sigma_ah"]
            overruled = taken & outlier & (measurement.sigma_ah < 2 * sigma_ah)
            sigma_ah[overruled] = np.maximum(ASSUMED_SIGMA * rated_ah, abs(innovation_ah))[overruled]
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
