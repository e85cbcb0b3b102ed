"""What is wrong with the pack or its sensors."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from bms.core.jobs import Outbox
from bms.core.sample import MOST_C_RATE

LOADED_JUMP_V = 0.05  # design: a sense wire that is loose moves a reading by more
TOO_LARGE_SHARE = 0.02  # design: of the rows of a recording
OUT_OF_RANGE_SHARE = 0.05  # design: likewise
# The most dangerous come first. Those of one rank go by what their cure would win.
RANKS = (
    ("model",),
    ("connection",),
    ("self_discharge",),
    ("voltage_sensor", "current_sensor", "temperature_sensor"),
    ("rest_voltage", "resistance"),
    ("capacity", "imbalance"),
    ("internal_error", "saving", "shared_name", "shared_topics"),
)
CAUSES = {cause: rank for rank, causes in enumerate(RANKS) for cause in causes}


@dataclass(frozen=True)
class Finding:
    cell: int | None  # from 1; None for the whole pack
    cause: str
    since_s: float  # on the pack's own clock
    size: float
    unit: str
    text: str  # with what to do
    trend: tuple[float, ...] = ()  # the evidence, in even steps over the last `trend_s`
    trend_s: float = 0.0
    gain_ah: float = math.nan  # what its cure would win by itself
    gain_sigma_ah: float = math.nan


def ranked(findings: Iterable[Finding]) -> tuple[Finding, ...]:
    return tuple(sorted(findings, key=lambda one: (CAUSES[one.cause], -one.gain_ah if one.gain_ah > 0 else 0)))


def _is_a_small_jump(finding: Finding) -> bool:
    return finding.cause == "voltage_sensor" and bool(finding.cell) and 0 < abs(finding.size) < LOADED_JUMP_V


def merged(of_health: tuple[Finding, ...], of_screen: tuple[Finding, ...]) -> tuple[Finding, ...]:
    """One cause has one finding. Under a load that is not counted, a cell may seem to jump a little from the others."""
    if any(finding.cause == "current_sensor" for finding in of_health):
        of_screen = tuple(each for each in of_screen if not _is_a_small_jump(each))
    if any(finding.cause == "current_sensor" for finding in of_screen):  # it says more than a doubt does
        of_health = tuple(finding for finding in of_health if finding.cause != "current_sensor")
    return ranked(of_health + of_screen)


def announce(outbox: Outbox, before: tuple[Finding, ...], now: tuple[Finding, ...]) -> None:
    was, stands = ({(finding.cell, finding.cause): finding for finding in each} for each in (before, now))
    for (cell, cause), finding in (stands | was).items():
        if (cell, cause) not in was:
            outbox.say("finding", finding.text, cell=cell, cause=cause, level="warning")
        elif (cell, cause) not in stands:
            of = f" of cell {cell}" if cell else ""
            outbox.say(
                "finding",
                f"The {cause.replace('_', ' ')} finding{of} has cleared.",
                cell=cell,
                cause=cause,
                level="clear",
            )


def failed_jobs(outbox: Outbox, clock_s: float) -> tuple[Finding, ...]:
    """One finding for all that have failed, and not succeeded since."""
    if not outbox.failures:
        return ()
    first = min(outbox.failures.values(), key=lambda event: event.time_s)
    text = f"{first.text} So the figures may be old or wrong. This is a fault in bms: please report it."
    return (Finding(None, "internal_error", clock_s - (outbox.time_s - first.time_s), len(outbox.failures), "", text),)


def of_a_recording(too_large_share: float, out_of_range_share: float) -> tuple[Finding, ...]:
    """So many of its rows were left out that it is not what it was said to be."""
    found = []
    if too_large_share > TOO_LARGE_SHARE:
        text = f"Many currents are over {MOST_C_RATE:g} C, and were left out: check their unit, and the capacity."
        found.append(Finding(None, "current_sensor", 0.0, 100 * too_large_share, "%", text))
    if out_of_range_share > OUT_OF_RANGE_SHARE:
        text = "The voltages are often outside the model's range: check the model, min_v and max_v."
        found.append(Finding(None, "model", 0.0, 100 * out_of_range_share, "%", text))
    return tuple(found)
