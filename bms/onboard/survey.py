"""What a mapping reads from some frames, and whether the current agrees with the voltages."""

import math
from collections import Counter

import numpy as np

from bms.canbus.decoder import READINGS, REFUSED, SEEN_S, VALUE, Decoder
from bms.canbus.frames import Frames
from bms.canbus.mapping import Mapping
from bms.core.cell.model import OCV_SOC, CellModel
from bms.core.numeric import Floats
from bms.core.sample import Sample
from bms.core.sign import weigh_sign

TICK_S = 0.5
PLAUSIBLE_DROP_V = (0.003, 1.5)  # at 1 C


class Survey:
    def __init__(self, mapping: Mapping, capacity_ah: float) -> None:
        self.mapping, self._capacity_ah = mapping, capacity_ah
        self.decoder = Decoder(mapping, TICK_S)
        self.heard: Counter[int] = Counter()
        self.start_s = self.end_s = math.nan
        self.first_v, self._last_v, self._last_a = np.full((3, mapping.cell_count), np.nan)
        self.highest_v = self.charge_ah = self._active_s = 0.0
        self._steps = np.zeros(4)  # sums of dV dI, dI^2, the sign of dV dI, and 1

    def add(self, frames: Frames, until_s: float) -> None:
        if math.isnan(self.start_s):
            self.start_s = float(frames.time_s[0]) if len(frames) else until_s
            self.end_s = self.start_s
            self.decoder.start(self.start_s)
        self.heard.update(frames.key.tolist())
        self._active_s += float(np.diff(frames.time_s, prepend=self.end_s, append=until_s).clip(0, 60).sum())
        self.end_s = until_s
        for sample in self.decoder.samples(frames, until_s):
            self._weigh(sample)

    def _weigh(self, sample: Sample) -> None:
        assert sample.paired_a is not None
        fresh = np.isfinite(sample.cell_v)
        self.charge_ah += np.nan_to_num(sample.current_a) * TICK_S / 3600
        step_v, step_a = sample.cell_v - self._last_v, sample.paired_a - self._last_a
        stepped = fresh & (abs(step_a) > min(0.05 * self._capacity_ah, 1.0)) & (abs(step_v) > 0.003)
        step_v, step_a = step_v[stepped], step_a[stepped]
        self._steps += step_v @ step_a, step_a @ step_a, np.sign(step_v * step_a).sum(), len(step_a)
        self._last_v[fresh], self._last_a[fresh] = sample.cell_v[fresh], sample.paired_a[fresh]
        np.copyto(self.first_v, sample.cell_v, where=np.isnan(self.first_v))
        self.highest_v = max(self.highest_v, sample.cell_v[fresh].max(initial=0))

    @property
    def values(self) -> Floats:
        return np.asarray(self.decoder.slots[VALUE])

    @property
    def refused(self) -> Floats:
        return np.asarray(self.decoder.slots[REFUSED])

    @property
    def rates_hz(self) -> Floats:
        return np.asarray(self.decoder.slots[READINGS] / max(self._active_s, 1e-3))

    @property
    def ages_s(self) -> Floats:
        return np.asarray(self.end_s - self.decoder.slots[SEEN_S])

    def _ends_v(self) -> tuple[float, float]:
        read = np.isfinite(self.first_v)
        return (
            (float(np.median(self.first_v[read])), float(np.median(self._last_v[read]))) if read.any() else (0.0, 0.0)
        )

    def sign(self) -> int:
        """1 if the voltages rise with the current as mapped, -1 if they fall, 0 if these frames cannot tell."""
        products, _, balance, count = self._steps
        first_v, last_v = self._ends_v()
        has_drifted = abs(self.charge_ah) > 0.02 * self._capacity_ah and abs(last_v - first_v) > 0.05
        drift_v = has_drifted * math.copysign(1, self.charge_ah) * (last_v - first_v)
        return weigh_sign(int(count) if count >= self.mapping.cell_count / 2 else 0, balance, products, drift_v)

    def scale_doubt(self, model: CellModel) -> str | None:
        """Why the current's scale, or the capacity, looks wrong."""
        moved = abs(self.charge_ah) / self._capacity_ah
        first, last = np.interp(self._ends_v(), model.ocv, OCV_SOC)
        seen = abs(last - first)
        unbroken = self._active_s > 0.9 * (self.end_s - self.start_s)
        steep = not model.properties.plateau and max(moved, seen) > 0.35 and self._active_s > 1200
        if unbroken and (moved > 1.3 or (steep and not 0.45 < moved / max(seen, 1e-3) < 2.2)):
            return f"it counts {moved:.0%} of the capacity while the voltages move by {seen:.0%}"
        product, square, _, count = self._steps
        if (
            self.sign()
            and count >= 2
            and not PLAUSIBLE_DROP_V[0] < (drop_v := abs(product) / square * self._capacity_ah) < PLAUSIBLE_DROP_V[1]
        ):
            return f"its steps imply that 1 C moves a cell by {1000 * drop_v:.3g} mV, where 20 to 300 mV is usual"
        return None
