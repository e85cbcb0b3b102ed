"""SOC for recordings that have no `soc_ref`: count charge from where the cell was full, empty or rested."""

import numpy as np

from bms.core.cell.model import OCV_SOC, R0, CellModel
from bms.core.numeric import Floats, Ints
from bms.fit.recording import REST_C_RATE, Recording, runs

FRESH_SHARE = 0.96  # cycles below this share of the best capacity are an aged cell's, and stay out of the circuit


def _anchors(recording: Recording, min_v: float, max_v: float) -> tuple[Ints, Floats]:
    """Rows at which the cell was full (1) or empty (0), in order."""
    current_c_rate, voltage_v = recording.current_c_rate, recording.voltage_v
    full = (voltage_v > max_v - 0.04) & (abs(current_c_rate) < 0.07)
    empty = (voltage_v < min_v + 0.1) & (current_c_rate < 0)
    found = [(rows.start + int(recording.count[rows].argmax()), 1.0) for rows in runs(full, recording.gap)]
    for rows in runs(empty, recording.gap):
        later = recording.count[rows.stop : np.searchsorted(recording.time_s, recording.time_s[rows.stop - 1] + 600)]
        if not (later < recording.count[rows].min() - 0.005).any():  # a sag that the test went on from is not the end
            found.append((rows.stop - 1, 0.0))
    if recording.kind != "drive cycle":
        for rows in runs(np.ones(len(full), bool), recording.gap):
            if voltage_v[rows.start] < min_v + 0.45 and current_c_rate[rows.start] >= 0:
                found.append((rows.start, 0.0))
            if voltage_v[rows.start] > max_v - 0.1 and -0.13 < current_c_rate[rows.start] <= 0:
                found.append((rows.start, 1.0))
    table = np.array(sorted(set(found))).reshape(-1, 2)
    return table[:, 0].astype(np.int64), table[:, 1]


def _from_rest(recording: Recording, rows: slice, like: CellModel) -> Floats | None:
    """SOC by the OCV of a rest in which the curve is steep, or else by matching the whole stretch."""
    count, voltage_v = recording.count[rows], recording.voltage_v[rows]
    resting = abs(recording.current_c_rate[rows]) < REST_C_RATE
    if resting[0]:
        rest = next(runs(resting, recording.gap[rows]))
        low, soc, high = np.interp(voltage_v[rest.stop - 1] + np.array([-0.02, 0, 0.02]), like.ocv, OCV_SOC)
        if high - low < 0.1:
            return np.asarray(soc + count - count[rest.stop - 1])
    if np.ptp(count) < 0.3:
        return None
    some = slice(None, None, len(count) // 2000 + 1)
    drop_v = like.at(25.0)[R0:].sum(axis=0).mean() * recording.current_c_rate[rows][some]
    starts = np.linspace(-count.min() - 0.02, 1.02 - count.max(), 100)
    misses_v = [voltage_v[some] - np.interp(start + count[some], OCV_SOC, like.ocv) for start in starts]
    scatter = [np.sum((miss - drop_v * max(miss @ drop_v / (drop_v @ drop_v), 0)) ** 2) for miss in misses_v]
    return np.asarray(starts[np.argmin(scatter)] + count)


def derive_soc(recording: Recording, min_v: float, max_v: float, like: CellModel | None) -> None:
    """Fill in `recording.soc`. With `like`, stretches that touch neither end are placed by its OCV curve."""
    at, value = _anchors(recording, min_v, max_v)
    count, soc = recording.count, recording.soc.copy()
    stretches = list(runs(np.ones(len(soc), bool), recording.gap))
    spans = []
    for rows in stretches:
        inside = (at >= rows.start) & (at < rows.stop)
        here, ends = at[inside], value[inside]
        if not np.isnan(soc[rows]).all():
            continue
        if not len(here):
            placed = _from_rest(recording, rows, like) if like else None
            soc[rows] = np.nan if placed is None else placed
            continue
        # Only the first discharge-end of a drive is a sag, so a drive counts from full wherever it can.
        if recording.kind == "drive cycle" and ends.any():
            here, ends = here[ends == 1], ends[ends == 1]
        latest = (np.searchsorted(here, np.arange(rows.start, rows.stop), "right") - 1).clip(0)
        soc[rows] = ends[latest] + count[rows] - count[here[latest]]
        for k in np.flatnonzero(np.diff(ends)):
            between, span = slice(here[k], here[k + 1] + 1), abs(count[here[k + 1]] - count[here[k]])
            spans.append((rows, between, span, ends[k]))
    # A slow or repeated swing from end to end defines 0..1 itself.
    if recording.kind != "pulse test":
        best = max((span for _, _, span, start in spans if start == 1), default=0.0)
        for rows, between, span, start in spans:
            if span > 0.5:
                soc[between] = start + (count[between] - count[between.start]) / span
            if start == 1 and between.start > rows.start and value[at < between.start][-1:].all():
                lead = slice(
                    max(rows.start, int(at[(at < between.start) & (value == 0)].max(initial=0))), between.start
                )
                soc[lead] = 1 + (count[lead] - count[between.start]) / max(span, 0.5)
        if recording.kind == "ageing cycles" and best:
            aged = [between.start for _, between, span, start in spans if start == 1 and span < FRESH_SHARE * best]
            fresh = [between.stop for _, between, span, start in spans if start == 1 and span >= FRESH_SHARE * best]
            soc[max((stop for stop in fresh if stop <= min(aged, default=len(soc))), default=max(fresh)) :] = np.nan
    recording.soc = np.where((soc > -0.1) & (soc < 1.1), soc, np.nan)
