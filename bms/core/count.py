"""The one count of charge, from which the record, the rests and the sweeps from end to end all take their differences.

Its totals run on for the pack's life. Charges are shares of the rating, as the sensor read them, offset and all.
"""

from bms.core.numeric import Floats, inlined

# FLOWING_H is the time in which the sensor read a current, and so had its offset. In ZERO_H it read exactly 0.
# MISSED_VARIANCE is of the charge that probably moved unseen.
CHARGE, THROUGHPUT, FLOWING_H, ZERO_H, MISSED_VARIANCE, TOTALS = range(6)


@inlined
def add_to_count(count: Floats, step_s: float, read_c_rate: float, c_rate: float, missed_variance: float) -> None:
    """`c_rate` is the reading less the offset, as far as that is known."""
    hours = step_s / 3600
    count[CHARGE] += read_c_rate * hours
    count[THROUGHPUT] += abs(c_rate) * hours if read_c_rate else 0.0
    count[FLOWING_H if read_c_rate else ZERO_H] += hours
    count[MISSED_VARIANCE] += missed_variance
