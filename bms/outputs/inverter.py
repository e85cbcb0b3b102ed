"""The low-voltage inverter protocol, in its Pylontech, Luxpower and SMA/Victron dialects."""

import math
from collections.abc import Iterable

from bms.canbus.encoding import Outgoing, camel, encode, floored, own_messages
from bms.config.file import Config, Installation, Inverter
from bms.core.bank.bank import BankSnapshot
from bms.core.cell.model import ZERO_C_K
from bms.core.protect.alarms import CHARGE, DISCHARGE
from bms.core.protect.bounds import Bounds
from bms.core.settings import Pack
from bms.core.snapshot import Snapshot

PERIOD_S = 1.0
MOST_V, MOST_A = 327.67, 3276.7  # what the frames can carry
SMA_CHARGE_V, SMA_DISCHARGE_V, SMA_MOST_A = (41.0, 63.0), (41.0, 48.0), 1200.0  # it ignores values outside these
FLOWING_C_RATE = 0.01  # a smaller current in a direction that is stopped may be the sensor's offset
IGNORED_S = 30.0  # an inverter that goes on this long in that direction is stopped altogether,
STANDBY_S = 120.0  # and may try again this long after its current has ended
FORCE_CHARGE_PCT = 5.0  # a forced charge goes on until SOC has risen by this much
FIRST_OPTIONAL_ID = 0x370
_DBC = {"pylontech": "pylontech", "luxpower": "luxpower", "sma": "sma", "victron": "sma"}
_FLAGS = {"stale_data": "Internal", "battery_fault": "Internal"}  # others keep their names, if a dialect has them
_SUPPORTED = (
    "General",
    "HighVoltage",
    "LowVoltage",
    "HighTemperature",
    "LowTemperature",
    "ColdCharge",
    "DischargeCurrent",
    "ChargeCurrent",
    "Internal",
    "Spread",
)
_MEASURED = ("Charge", "Measurements", "Extremes")  # the frames that stale data has no values for


def check_inverter(
    config: Installation, inverter: Inverter, pack: Pack, members: Iterable[tuple[Config, Pack]]
) -> None:
    """`members` are the packs of a bank, or the one pack."""

    def refuse(problem: str, where: Installation = config) -> Exception:
        return where.error(("inverter",) if where is config else (), problem)

    for own, member in members:
        if None in (own.limits.max_charge_a, own.limits.max_discharge_a):
            fix = (
                "set limits.max_charge_a and limits.max_discharge_a first, from the cells' data sheet and your wiring."
            )
            raise refuse(fix, own)
        if member.model.generic and None in (own.cell.min_v, own.cell.max_v):
            fix = "set cell.min_v and cell.max_v first, from the data sheet: a built-in model's are another cell's."
            raise refuse(fix, own)
        if config.needs_a_thermometer and not own.signals.temperatures:
            fix = (
                "this pack has no thermometer, so nothing would stop a charge in frost or heat. Add "
                "signals.temperatures or, if you accept that, set inverter.assumed_temperature_c."
            )
            raise refuse(fix, own)
        if own.sign_is_assumed:
            raise refuse("set signals.current.positive first: this battery's sign is not certain.", own)
        if own.battery and own.battery.poll and not own.battery.poll_at_rest:
            raise refuse("set battery.poll_at_rest first, or the readings would stop whenever the pack rests.", own)
        if own.mqtt_in and not own.mqtt_in.drive_inverter:
            fix = "set mqtt_in.drive_inverter first, if you accept that a fault of the network will stop the inverter."
            raise refuse(fix, own)
        others = filter(None, [*([] if own.mqtt_in else own.can.buses()), own.status_bus()])
        if any((bus.channel, bus.options) == (inverter.channel, inverter.options) for bus in others):
            raise refuse(
                f"{inverter.channel} is in use already, and its ids may clash. Give the inverter a bus of its own."
            )
    top_v, sma = pack.cell_count * pack.max_v, inverter.protocol == "sma"
    if top_v > MOST_V:
        raise refuse(f"this pack reaches {top_v:.0f} V, and the frames carry at most {MOST_V} V. Use can_out instead.")
    if sma and not SMA_CHARGE_V[0] <= Bounds.of(pack).voltage_v.high <= SMA_CHARGE_V[1]:
        raise refuse(
            f"this pack charges to {top_v:.1f} V, and SMA takes only {SMA_CHARGE_V[0]:g} to {SMA_CHARGE_V[1]:g} V."
        )
    if inverter.force_charge_soc_pct is not None and _DBC[inverter.protocol] == "sma":
        raise refuse(f"the {inverter.protocol} frames cannot ask for a charge. Remove force_charge_soc_pct.")
    if max(pack.max_charge_a, pack.max_discharge_a) > (most_a := SMA_MOST_A if sma else MOST_A):
        raise refuse(f"these frames carry at most {most_a:g} A. Lower the maxima under `limits`.")


class _Disobedience:
    """Whether the inverter goes on in a direction that a critical alarm has stopped, as an off-grid SMA does."""

    def __init__(self) -> None:
        self._ignored_s = 0.0
        self._last_s = self._flowed_s = -math.inf

    def calls_for_an_alarm(self, stopped: bool, c_rate: float, time_s: float) -> bool:
        """`c_rate` is positive in the direction that is stopped."""
        step_s = min(time_s - self._last_s, 2 * PERIOD_S)
        self._last_s = time_s
        if not stopped:
            self._ignored_s = 0.0
        elif c_rate > FLOWING_C_RATE:
            self._ignored_s += step_s
            self._flowed_s = time_s
        return self._ignored_s > IGNORED_S and time_s - self._flowed_s < STANDBY_S


class InverterFrames:
    """Nothing without an estimate and a temperature. On stale data, 0 A and the alarm for a while, and then nothing."""

    def __init__(self, settings: Inverter) -> None:
        self._settings = settings
        self._pylontech = _DBC[settings.protocol] != "sma"  # Luxpower's dialect is a variant of it
        self._disobedience = {CHARGE: _Disobedience(), DISCHARGE: _Disobedience()}
        self._forcing = False
        messages = own_messages(_DBC[settings.protocol])
        takes_more = settings.protocol == "victron" or (self._pylontech and settings.pad)  # the second is Sol-Ark
        self._messages = [m for m in messages.values() if takes_more or m.frame_id < FIRST_OPTIONAL_ID]
        self._good_s, self._blind_charge_v, self._discharge_v = -math.inf, 0.0, 0.0

    def _alarms(self, s: Snapshot | BankSnapshot, time_s: float) -> list[tuple[str, str]]:
        """Inverters stop both directions on any alarm. One that stops a single direction goes out as a warning, beside
        that direction's limit of 0 A, unless the inverter ignores that limit."""
        critical = {alarm.stops for alarm in s.alarms if alarm.level == "critical"}
        sent_as_alarm = {CHARGE | DISCHARGE}
        for direction, sign in ((CHARGE, 1), (DISCHARGE, -1)):
            c_rate = sign * s.current_a / s.pack.rated_ah
            if self._disobedience[direction].calls_for_an_alarm(direction in critical, c_rate, time_s):
                sent_as_alarm.add(direction)
        return [(alarm.name, alarm.level if alarm.stops in sent_as_alarm else "warning") for alarm in s.alarms]

    def _wants_a_charge(self, s: Snapshot | BankSnapshot) -> bool:
        if (from_pct := self._settings.force_charge_soc_pct) is None:
            return False
        cell_is_empty = any(alarm.name == "low_voltage" and alarm.level == "critical" for alarm in s.alarms)
        self._forcing = cell_is_empty or 100 * s.display_soc <= from_pct + FORCE_CHARGE_PCT * self._forcing
        return self._forcing

    def _flags(self, alarms: list[tuple[str, str]]) -> dict[str, float | None]:
        raised = set()
        for alarm, level in alarms:
            flag = _FLAGS.get(alarm, camel(alarm))
            flag = "LowTemperature" if self._pylontech and flag == "ColdCharge" else flag
            kinds = ("Warning", "Alarm") if level == "critical" else ("Warning",)
            raised |= {name + kind for kind in kinds for name in (flag, "General")}
        clear = 0 if self._pylontech else 2
        return {
            name + kind: 1 if name + kind in raised else clear for name in _SUPPORTED for kind in ("Alarm", "Warning")
        }

    def _voltages(self, s: Snapshot | BankSnapshot, good: bool) -> tuple[float, float]:
        """Without good data, the charge limit stays at the pack's last known voltage."""
        charge_v = self._blind_charge_v
        if good:
            safe_v, pack_v = Bounds.of(s.pack).voltage_v, -floored(-s.voltage_v, 0.1)
            # Rounding alone must not take the limit under the pack's voltage, nor over the ceiling.
            charge_v = max(floored(s.charge_voltage_v, 0.1), pack_v if s.charge_voltage_v >= s.voltage_v - 1e-6 else 0)
            charge_v = min(charge_v, floored(safe_v.high, 0.1))
            self._blind_charge_v = min(charge_v, max(pack_v, safe_v.low))
            self._discharge_v = -floored(-s.discharge_voltage_v, 0.1)
        discharge_v = min(self._discharge_v, charge_v)
        if self._settings.protocol == "sma":
            # Under this limit an SMA cannot restart, even to charge. So it is raised only against a discharge.
            if not s.current_a < -FLOWING_C_RATE * s.pack.rated_ah:
                discharge_v = min(discharge_v, -floored(-Bounds.of(s.pack).voltage_v.low, 0.1))
            return max(charge_v, SMA_CHARGE_V[0]), min(max(discharge_v, SMA_DISCHARGE_V[0]), SMA_DISCHARGE_V[1])
        return charge_v, discharge_v

    def frames(self, s: Snapshot | BankSnapshot, time_s: float) -> list[Outgoing]:
        settings = self._settings
        low_c, high_c = (
            s.last_known_c if math.isnan(s.temperature_min_c) else (s.temperature_min_c, s.temperature_max_c)
        )
        if math.isnan(low_c):  # the frames have no way to say so
            if settings.assumed_temperature_c is None:
                return []
            low_c = high_c = settings.assumed_temperature_c
        if good := s.status == "ok" and not math.isnan(s.soc):
            self._good_s = time_s
        elif time_s - self._good_s > settings.silent_after_s:
            return []
        charge_v, discharge_v = self._voltages(s, good)
        charge_a, discharge_a = (floored(limit_a, 0.1) * good for limit_a in s.limits[0, :, -1].tolist())
        alarms = self._alarms(s, time_s) + [("stale_data", "critical")] * (not good)
        force_charge = good and self._wants_a_charge(s) and charge_a > 0
        values = self._flags(alarms) | {
            "ChargeVoltage": charge_v,
            "ChargeCurrent": charge_a,
            "DischargeCurrent": discharge_a,
            "DischargeVoltage": discharge_v,
            "ChargeEnable": charge_a > 0,
            "DischargeEnable": discharge_a > 0,
            "FullCharge": bool(good and s.full_charge_wanted and s.pack.charging and s.pack.charging.request_full),
            "ForceCharge1": force_charge,  # makes differ in which of the two they act on
            "ForceCharge2": force_charge,
            "Soc": 100 * s.display_soc,
            "FineSoc": 100 * s.display_soc,
            "Soh": 100 * s.soh,
            "Voltage": s.voltage_v,
            "Current": s.current_a,
            "Temperature": (low_c + high_c) / 2,
            "Coldest": low_c,
            "Hottest": high_c,
            "CellMin": s.cell_min_v,
            "CellMax": s.cell_max_v,
            "TemperatureMin": low_c + ZERO_C_K,
            "TemperatureMax": high_c + ZERO_C_K,
            "Capacity": s.capacity_ah,
            "InstalledCapacity": s.pack.rated_ah,
            "Version": 1,
            "Modules": sum(m.state == "on" for m in s.members) if isinstance(s, BankSnapshot) else 1,
            "Mark": int.from_bytes(b"PN", "little"),
            "Name": int.from_bytes(b"PYLON   " if self._pylontech else b"BMS     ", "little"),
        }
        filler = b"\xff" if settings.protocol == "sma" else b"\0"
        return [
            (message.frame_id, encode(message, values).ljust(8 * settings.pad, filler))
            for message in self._messages
            if good or message.name not in _MEASURED
        ]
