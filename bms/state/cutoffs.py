"""A saved state's SOCs and capacities are between the cut-offs of its time. The owner may have moved those since."""

import numpy as np

from bms.core.cell.span import Span
from bms.state.schema import SavedState

_CAPACITIES = (
    *("filter.capacity_ah", "history.capacity_ah", "periods.capacity_ah", "periods.last_ah"),
    *("capacity.capacity_ah", "capacity.sigma_ah", "capacity.own_sigma_ah", "capacity.shared_ah"),
    *("capacity.found_ah", "capacity.found_sigma_ah"),
)
_ENDS = ("window.floor_ah", "window.ceiling_ah", "window.met_ah", "window.end")


def within(state: SavedState, span: Span) -> SavedState:
    """The same state between other cut-offs, by the configured model's curve. A learnt model is refitted soon."""
    old = Span(*state.arrays["totals.span"].tolist())
    if old == span or np.isnan(old.low):
        return state
    arrays = dict(state.arrays)
    arrays |= {key: arrays[key] * span.share / old.share for key in _CAPACITIES}
    arrays |= {key: np.zeros_like(arrays[key]) for key in _ENDS}
    arrays["filter.states"] = states = arrays["filter.states"].copy()
    states[0] = span.from_model(old.to_model(states[0]))  # the first state is SOC
    arrays["window.display_soc"] = np.array(np.nan)
    arrays["record.due_s"] = np.array(0.0)
    arrays["totals.span"] = np.array(span)
    return SavedState(state.header, arrays)
