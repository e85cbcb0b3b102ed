"""Our own frames, as dbc/bms.dbc describes them."""

from typing import Any

from bms.canbus.encoding import Outgoing, camel, encode, floored, own_messages
from bms.canbus.frames import key_of
from bms.config import FRAME_COUNT
from bms.health.measurement import METHODS
from bms.protect.alarms import LEVELS, NAMES

STATUSES = ("starting", "ok", "degraded", "stale")
_ESTIMATES = {
    "Soc": "soc_pct",
    "DisplaySoc": "display_soc_pct",
    "SocSigma": "soc_sigma_pct",
    "Soh": "soh_pct",
    "SohSigma": "soh_sigma_pct",
    "Capacity": "capacity_ah",
    "DominantCell": "dominant_cell",
    "CellMin": "cell_min_v",
    "CellMax": "cell_max_v",
    "RemainingEnergy": "remaining_kwh",
}


def crc8(data: bytes) -> int:
    """CRC-8/SAE-J1850."""
    crc = 0xFF
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = (crc << 1 ^ 0x1D if crc & 0x80 else crc << 1) & 0xFF
    return crc ^ 0xFF


def status_keys(base_id: int) -> list[int]:
    """All have 29 bits if any needs them."""
    return [key_of(base_id + n, base_id + FRAME_COUNT - 1 > 0x7FF) for n in range(FRAME_COUNT)]


class StatusFrames:
    def __init__(self, base_id: int) -> None:
        self._base_id, self._counter = base_id, 0
        self._messages = list(own_messages("bms").values())

    def frames(self, state: dict[str, Any]) -> list[Outgoing]:
        """`state` is the pack's payload. A receiver may not look at the status, so a stale estimate is not sent."""
        live = state["status"] in ("ok", "degraded")
        values = {signal: state[field] if live else None for signal, field in _ESTIMATES.items()}
        if live and state["charge_voltage_limit_v"] is not None:
            values["ChargeVoltageLimit"] = floored(state["charge_voltage_limit_v"], 0.1)
        for way in ("charge", "discharge"):
            values |= {f"{camel(way)}Limit{s}s": floored(state[f"{way}_limit_{s}s_a"], 0.1) for s in (2, 10, 30)}
            values[f"{camel(way)}Power10s"] = floored(state[f"{way}_limit_10s_w"] / 1000, 0.01)
        alarms = {alarm["name"]: LEVELS.index(alarm["level"]) for alarm in state["alarms"]}
        values |= {f"{camel(name)}Alarm": alarms.get(name, 0) for name in NAMES}
        worst_first = sorted(state["alarms"], key=lambda alarm: -LEVELS.index(alarm["level"]))
        values["AlarmCell"] = next((alarm["cell"] for alarm in worst_first if alarm["cell"]), None)
        values |= {"Status": STATUSES.index(state["status"]), "SohSource": METHODS.index(state["soh_source"])}
        values["Counter"], self._counter = self._counter, (self._counter + 1) % 16
        frames = []
        for n, (key, message) in enumerate(zip(status_keys(self._base_id), self._messages, strict=True)):
            data = encode(message, values)[:7]
            frames.append((key, data + bytes([crc8((self._base_id + n).to_bytes(4, "little") + data)])))
        return frames
