"""PEAK's TRC, versions 1.0 to 3.0. python-can takes 1.2 and 3.0 for 1.0, and reads the wrong columns."""

import re
from dataclasses import dataclass
from pathlib import Path

from bms.canbus.frames import ERROR_FRAME, key_of
from bms.canbus.logs.lines import Record
from bms.errors import InputError

# By PEAK's letters: number, offset in ms, type, bus, id, direction, reserved, length, data. In 1.x, T is Rx or Tx.
_COLUMNS = {"1.0": "NOILD", "1.1": "NOTILD", "1.2": "NOBTILD", "1.3": "NOBTIRLD", "2.0": "NOTIdlD"}
_DATA_TYPES = {"Rx", "Tx", "DT", "FD", "FB", "FE", "BI"}
_FD_BYTES = (*range(9), 12, 16, 20, 24, 32, 48, 64)


@dataclass(frozen=True)
class PeakTrace:
    columns: str
    name = "PEAK trace"
    ignored = r"\s*(;|$)|.*\s(ST|EC|EV|XL|PE|OF|EN|Warng|FFFFFFFF)\s"
    wrap_s = 0.0

    def read(self, line: str) -> Record | None:
        row = dict(zip(self.columns, line.split(maxsplit=len(self.columns) - 1), strict=False))
        kind, data = row.get("T", "Rx"), row.get("D", "")
        if line.lstrip().startswith(";") or row.get("I") == "FFFFFFFF":
            return None
        try:
            time_s, bus = float(row["O"].replace(",", ".")) / 1000, row.get("B", "1")
            if kind in ("ER", "Error"):
                return time_s, bus, ERROR_FRAME, b""
            key = key_of(int(row["I"], 16), len(row["I"]) > 4)
            if kind == "RR" or data.startswith("RTR"):
                return time_s, bus, key, b""
            length = int(row.get("l") or row["L"])
            if "l" not in row and kind in ("FD", "FB", "FE", "BI"):
                length = _FD_BYTES[length]
            payload = bytes.fromhex("".join(data.split()[:length]))
        except (KeyError, IndexError, ValueError):
            return None
        return (time_s, bus, key, payload) if kind in _DATA_TYPES and len(payload) >= min(length, 8) else None


def peak_format(path: Path, head: str) -> PeakTrace | None:
    """None if the file is no TRC."""
    if not re.search(r"(?m)^;\$FILEVERSION|^;#{5}|^\s*\d+\)\s+[\d.]+\s", head):
        return None
    version, listed = (re.search(rf"(?m)^;\${key}=(\S+)", head) for key in ("FILEVERSION", "COLUMNS"))
    if listed:
        return PeakTrace(listed[1].replace(",", ""))
    if not version:  # 1.0, or a later one that has lost its header
        formats = [PeakTrace(columns) for columns in _COLUMNS.values()]
        return max(formats, key=lambda form: sum(form.read(line) is not None for line in head.splitlines()))
    if version[1] not in _COLUMNS:
        raise InputError(f"{path}, line 1: a TRC of version {version[1]} needs its $COLUMNS line. Export it again.")
    return PeakTrace(_COLUMNS[version[1]])
