"""A Snapshot's health in sentences, for people."""

from bms.core.health.summary import Learning

TREND_WORDS = {"self_discharge": "Charge lost beside the others (%)", "connection": "Resistance gained (milliohm)"}


def learning_words(learning: Learning) -> str:
    if learning.stage == "off":
        return "Learning is off: the cell model is used as it was given."
    said = f"No model has been learnt yet, after {learning.days:.1f} days."
    if learning.stage == "learnt":
        said = (
            f"A model has been learnt from {learning.days:.0f} days of use, between {100 * learning.lowest_soc:.0f} "
            f"and {100 * learning.highest_soc:.0f} % SOC. It is good to {1000 * learning.error_v:.1f} mV there."
        )
    return f"{said} {learning.advice or ''}".strip()
