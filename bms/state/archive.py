"""The record's older rows, in a file of their own. They never change, so each save need hold only the newest."""

import numpy as np

from bms.state.schema import SavedState

FORMAT = 1  # its own, so that a new format of the state does not orphan it
MOST_NEW_ROWS = 72  # then the archive is written again: once or twice a day
_ROWS, _CLOCK = "record.rows.", "record.rows.clock_s"


def _rows(state: SavedState, which: object) -> dict[str, np.ndarray]:
    return {key: array[which] for key, array in state.arrays.items() if key.startswith(_ROWS)}  # type: ignore[call-overload]


def last_s(state: SavedState) -> float:
    return float(state.arrays[_CLOCK].max(initial=-np.inf))


def split(state: SavedState, archived_s: float) -> tuple[SavedState, SavedState | None]:
    """The state without the rows that are archived; and a new archive, if one is due."""
    new = state.arrays[_CLOCK] > archived_s
    if new.sum() <= MOST_NEW_ROWS:
        return SavedState(state.header | {"archived_s": archived_s}, state.arrays | _rows(state, new)), None
    header = {"format": FORMAT, "name": state.header["name"], "rated_ah": state.header["rated_ah"]}
    return split(state, last_s(state))[0], SavedState(header, _rows(state, slice(None)))


def join(state: SavedState, archive: SavedState) -> SavedState | None:
    """None if the archive is not this state's."""
    own = _rows(state, slice(None))
    same = all(archive.header.get(key) == state.header[key] for key in ("name", "rated_ah"))
    same &= archive.header["format"] == FORMAT
    if not same or any(key not in archive.arrays or archive.arrays[key].shape[1:] != own[key].shape[1:] for key in own):
        return None
    older = _rows(archive, archive.arrays[_CLOCK] <= state.header.get("archived_s", -np.inf))
    return SavedState(state.header, state.arrays | {key: np.concatenate([older[key], own[key]]) for key in own})
