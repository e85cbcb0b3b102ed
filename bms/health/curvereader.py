"""Running the curve methods whenever a long enough charge or discharge comes by."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from bms.cell.model import OCV_SOC
from bms.estimate.circuit import SOC
from bms.estimate.ekf import CellFilter
from bms.health import curvematch, dischargefit, dtw, voltagedrop
from bms.health.curve import Curve, CurveRecorder
from bms.health.fusion import CapacityFilter
from bms.health.measurement import Declined, Measurement
from bms.health.reference import fresh_curve
from bms.numeric import Floats, Records
from bms.settings import Pack
from bms.work import Job, Outbox

FLOWING_C = 0.03
SHORTEST = 0.3  # of rated capacity
REREAD = 0.05  # a discharge may be cut off unseen, so the quick method reads it again after each such share
GOOD_REFERENCE_SIGMA = 0.03


@dataclass
class Findings:
    measurements: list[Measurement] = field(default_factory=list)
    declined: dict[str, str] = field(default_factory=dict)
    details: dict[str, dict[str, Any]] = field(default_factory=dict)
    warped: dtw.DtwResult | None = None


class CurveReader:
    SAVED = ("own_reference_v", "own_reference_ah")

    def __init__(self, pack: Pack, cells: CellFilter, capacity: CapacityFilter, outbox: Outbox) -> None:
        self._pack, self._cells, self._capacity, self._outbox = pack, cells, capacity, outbox
        self._recorder = CurveRecorder(pack.cell_count, pack.rated_ah)
        self._number, self._due_ah, self._idle_before = 0, 0.0, False
        self._before_v = np.full(pack.cell_count, np.nan)
        # The pack's first good charge, for a model that has no measured one of this very cell.
        self.own_reference_v, self.own_reference_ah = np.zeros(len(OCV_SOC)), 0.0

    def step(self, step_s: float, current_a: float, fresh_v: Floats, readings: Records) -> None:
        recorder, rated_ah = self._recorder, self._pack.rated_ah
        direction = (current_a > FLOWING_C * rated_ah) - (current_a < -FLOWING_C * rated_ah)
        if direction != recorder.direction:
            before_v = self._before_v if self._idle_before else np.nan
            self.close()
            cells = self._cells
            soc = cells.x[SOC] - current_a * step_s / 3600 / cells.cells["capacity_ah"]
            recorder.begin(direction, before_v, soc, cells.p[SOC, SOC])
            self._due_ah = SHORTEST * rated_ah
        self._idle_before = (current_a >= 0 and current_a < 0.07 * rated_ah) or not direction
        if self._idle_before:
            self._before_v[:] = readings["voltage_v"]
        if direction:
            recorder.add(step_s, current_a, self._cells.temperature_c, fresh_v)
            if direction < 0 and recorder.charge_ah >= self._due_ah and self._pack.model.discharge:
                self._due_ah = recorder.charge_ah + REREAD * rated_ah
                self._submit(ended=False)

    def close(self) -> None:
        """The curve has ended, or the current is unknown from here on."""
        if self._recorder.direction and self._recorder.charge_ah >= SHORTEST * self._pack.rated_ah:
            self._submit(ended=True)
        self._recorder.direction, self._idle_before = 0, False
        self._number += 1

    def _submit(self, ended: bool) -> None:
        if self._recorder.count < 10 or (self._outbox.jobs and not ended):
            return
        curve, model = self._recorder.curve(), self._pack.model
        # The references start from a finished charge, so a cell that rested at the top starts where they do.
        full = curve.before_v >= min(model.ocv[-1] - 0.02, model.max_v - 0.03)
        curve.start_soc[full], curve.start_sigma[full] = 1.0, 0.002
        work = partial(self._work, curve, ended, self.own_reference_v.copy(), self.own_reference_ah)
        self._outbox.jobs.append(Job("curve reading", work, partial(self._apply, self._number, ended)))

    def _work(self, curve: Curve, ended: bool, reference_v: Floats, reference_ah: float) -> Findings:
        model, rated_ah, findings = self._pack.model, self._pack.rated_ah, Findings()

        def warped() -> Measurement:
            stored = reference_v, reference_ah
            if not reference_ah:
                voltage_v, share = fresh_curve(model, curve.rate_c(rated_ah), curve.temperature_c)
                stored = voltage_v, share * rated_ah
            findings.warped = result = dtw.measure(curve, *stored, rated_ah, model.chemistry == "lfp")
            findings.details["dtw"] = {"pack_capacity_ah": round(result.pack_ah, 4)}
            return result.measurement

        def fitted() -> Measurement:
            measurement, fits = dischargefit.measure(curve, model, rated_ah)
            weakest = int(np.nanargmin(measurement.capacity_ah))
            findings.details["discharge_fit"] = {"cell": weakest + 1, "parameters": fits[weakest].parameters(rated_ah)}
            return measurement

        methods = (
            {"dtw": warped} if curve.charging else {"curve_match": lambda: curvematch.measure(curve, model, rated_ah)}
        )
        if ended and not curve.charging:
            methods |= {"voltage_drop": lambda: voltagedrop.measure(curve, model, rated_ah), "discharge_fit": fitted}
        for name, method in methods.items():
            try:
                findings.measurements.append(method())
            except Declined as reason:
                findings.declined[name] = str(reason)
        return findings

    def _apply(self, number: int, ended: bool, findings: Findings) -> None:
        if findings.measurements:
            # Methods that read one curve are not independent evidence, so only the surest counts.
            surest = min(findings.measurements, key=lambda measurement: float(np.nanmedian(measurement.sigma_ah)))
            self._capacity.update(surest, f"curve {number}", self._outbox.time_s)
        if findings.warped and not self.own_reference_ah and (self._pack.model.generic or not self._pack.model.charge):
            self._adopt(findings.warped)
        if not ended:
            return
        for found in findings.measurements:
            text = f"{'A charge' if found.method == 'dtw' else 'A discharge'} gave {found.summary()} ({found.method})."
            self._outbox.say("measurement", text, **found.data(), **findings.details.get(found.method, {}))
        if not findings.measurements:
            reasons = "; ".join(f"{method}: {reason}" for method, reason in findings.declined.items())
            self._outbox.say("declined", f"No capacity from this curve. {reasons}.", reasons=findings.declined)

    def _adopt(self, result: dtw.DtwResult) -> None:
        low, high = result.reference_soc
        if (
            np.nanmin(result.measurement.sigma_ah) < GOOD_REFERENCE_SIGMA * self._pack.rated_ah
            and low < 0.1 < 0.97 < high
        ):
            soc = np.linspace(low, high, len(result.reference_v))
            ocv = self._pack.model.ocv
            self.own_reference_v = np.interp(OCV_SOC, soc, result.reference_v - np.interp(soc, OCV_SOC, ocv)) + ocv
            self.own_reference_ah = (len(soc) - 1) * dtw.STEP * self._pack.rated_ah / (high - low)
