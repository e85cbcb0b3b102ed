"""How far learning has got, and what would help most, in the user's words."""

import numpy as np

from bms.core.health.record.learnt import Learnt, Window
from bms.core.health.summary import Learning

UNSURE_TOP = 0.02  # design: of the rating


def _advice(learnt: Learnt, deeper: tuple[float, float] | None) -> str | None:
    if learnt.full_sigma > max(UNSURE_TOP, learnt.typical.empty_sigma / 2):
        return "A full charge would show where the top is, and narrow the error bar most."
    if deeper:
        soc, left = deeper
        after = np.hypot(left * learnt.typical.empty_sigma, learnt.full_sigma)
        return (
            f"A discharge to {100 * soc:.0f} % would narrow the error bar of SOH "
            f"from {2 * 100 * learnt.sigma:.0f} to about {2 * 100 * after:.0f} points."
        )
    return None


def before_a_model(days: float, has_candidate: bool, least_span: float) -> Learning:
    if has_candidate:
        return Learning("testing", days, advice="Use the pack as usual: a model is being tried on the hours to come.")
    advice = f"Use the pack as usual. Learning needs half a day, and a swing of {100 * least_span:.0f} points of SOC."
    return Learning("recording", days, advice=advice)


def with_a_model(days: float, learnt: Learnt, window: Window, deeper: tuple[float, float] | None) -> Learning:
    typical = learnt.typical
    charges = np.array([typical.seen[0] - typical.parameters.placing.zero, typical.seen[1] - 1 + learnt.span])
    lowest, highest = ((charges - window.empty) / window.capacity).clip(0, 1).tolist()
    return Learning("learnt", days, lowest, highest, typical.error_v, _advice(learnt, deeper))
