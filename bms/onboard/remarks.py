"""What every kind of draft has to say."""

import logging
import math
from collections.abc import Sequence

from bms.onboard.section import Section

PERIODS_TO_STALE = 5  # design: so a few readings in a row may be lost
MOST_NAMED = 12
NAME_REMARK = "each pack on a broker needs a name of its own"
NO_THERMOMETER = "no thermometer was found, so nothing stops a charge in frost or heat, and bms will drive no inverter"
log = logging.getLogger(__name__)


def say(text: str) -> str:
    """On the terminal too, as the draft goes into a file."""
    log.warning("%s", text[0].upper() + text[1:])
    return text


def doubt(text: str) -> str:
    return f"GUESS: {say(text)}"


def left_out(names: Sequence[str], why: str) -> list[str]:
    """A line for the foot of a draft, if there are any."""
    more = f" and {len(names) - MOST_NAMED} more" if len(names) > MOST_NAMED else ""
    listed = " ".join(", ".join(names[:MOST_NAMED]).split())  # a name must not end the comment
    return [f"# {say(f'Left out, as {why}: {listed}{more}')}"] if names else []


def put_max_age(section: Section, period_s: float, least_s: float) -> None:
    max_age_s = max(math.ceil(PERIODS_TO_STALE * round(period_s, 1)), least_s)
    section.put("max_age_s", max_age_s, f"it comes every {period_s:.2g} s")
