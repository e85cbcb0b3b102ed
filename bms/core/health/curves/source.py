"""Running the curve methods whenever a long enough charge or discharge comes by."""

from dataclasses import replace
from functools import partial

import numpy as np

from bms.core.cell.model import OCV_SOC
from bms.core.cell.span import Span
from bms.core.health.context import Context, Gap, Tick
from bms.core.health.curves.curve import CurveRecorder
from bms.core.health.curves.methods import CURVE_METHODS, Case, OwnCharge, Reading
from bms.core.health.curves.tuning import CURVE
from bms.core.health.curves.watch import STATE, CurveWatch, is_long_enough
from bms.core.health.measurement import METHOD_WORDS, Declined, Measurement
from bms.core.numeric import Saved, boxed, new_record

LEAST_POINTS = 10  # design
EARLY_KNEE_LAGS = 2.0  # tuned on real use: the sigma of that, over the charge that a cut-off leaves behind

Outcome = tuple[list[Reading], dict[str, str]]  # and why each other method declined


def _allowing_for_load(measurement: Measurement, case: Case) -> Measurement:
    """Under load, a discharge's knee comes early. Only a model that was fitted to tests knows by how much."""
    if case.curve.charging or not case.model.generic:
        return measurement
    lag_ah = case.model.properties.diffusion_lag * case.curve.c_rate(case.rated_ah) * case.rated_ah
    return replace(measurement, sigma_ah=np.hypot(measurement.sigma_ah, EARLY_KNEE_LAGS * lag_ah))


def read_curve(case: Case, ended: bool, span: Span) -> Outcome:
    readings = []
    declined = {}
    for name, method in CURVE_METHODS.items():
        if method.charging == case.curve.charging and (ended or method.midway):
            try:
                reading = method.read(case)
                measurement = (
                    _allowing_for_load(reading.measurement, case).under(case.model, case.rated_ah).within(span)
                )
                readings.append(replace(reading, measurement=measurement))
            except Declined as reason:
                declined[name] = str(reason)
    return readings, declined


class CurveSource:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._recorder = CurveRecorder(context.pack.tracked, context.pack.rated_ah)
        self._state = new_record(STATE, rated_ah=context.pack.rated_ah)
        self.arrays = CurveWatch(boxed(self._state), np.full(context.pack.tracked, np.nan), self._recorder.arrays)
        self.own_charge: OwnCharge | None = None

    def take_model(self) -> None:
        view = self._context.view
        self._state.span_low = view.span.low
        self._state.span_share = view.span.share
        self._state.reads_midway = bool(view.whole_model.discharge)

    def read_whole(self, tick: Tick) -> None:
        self._submit(ended=True)

    def read_midway(self, tick: Tick) -> None:
        self._submit(ended=False)

    def lose_sight(self, clock_s: float) -> None:
        if is_long_enough(self.arrays):
            self._submit(ended=True)
        self._recorder.state.direction = 0
        self._state.idle_before = False
        self._state.number += 1

    def wake(self, gap: Gap) -> None:
        """No curve spans a gap."""

    def _submit(self, ended: bool) -> None:
        context = self._context
        model = self._context.view.whole_model
        if self._recorder.state.points < LEAST_POINTS or (context.busy and not ended):
            return
        curve = self._recorder.curve()
        full = curve.before_v >= min(model.ocv[-1], model.max_v) - CURVE.full_v
        curve.start_soc[full] = 1.0
        curve.start_sigma[full] = 0.0
        case = Case(curve, model, context.pack.rated_ah, None if model.is_learnt else self.own_charge)
        work = partial(read_curve, case, ended, context.view.span)
        context.submit("curve reading", work, partial(self._apply, int(self._state.number), ended))

    def _apply(self, number: int, ended: bool, outcome: Outcome) -> None:
        readings, declined = outcome
        context = self._context
        model = self._context.view.whole_model
        for reading in readings:
            context.report(reading.measurement.discounted(context.pack.rated_ah), f"curve {number}")
        if not ended:
            return
        for reading in readings:
            if model.generic or not model.charge:
                self.own_charge = self.own_charge or reading.own_charge
            found = reading.measurement
            text = f"{METHOD_WORDS[found.method].capitalize()} gave {found.summary()}."
            context.say("measurement", text, **found.data(), **reading.details)
        if not readings:
            curve = "charge" if all(CURVE_METHODS[method].charging for method in declined) else "discharge"
            text = f"This {curve} did not show the capacity: {next(iter(declined.values()))}."
            context.say("declined", text, reasons=declined)

    def forget(self, cell: int) -> None:
        """The reference is of the kind of cell, not of one."""

    def doubt_model(self) -> None:
        self.own_charge = None

    def export(self) -> Saved:
        own = self.own_charge or OwnCharge(np.zeros(len(OCV_SOC)), 0.0)
        return {"own_charge_v": own.voltage_v, "own_charge_ah": own.capacity_ah}

    def restore(self, saved: Saved) -> None:
        if saved["own_charge_ah"]:
            self.own_charge = OwnCharge(saved["own_charge_v"], float(saved["own_charge_ah"]))
