"""The packs' snapshots in, the bank's out. Like the engine, it has no I/O and no clock."""

import math
from collections.abc import Callable, Iterable, Sequence
from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from bms.core.bank.sharing import Sharing
from bms.core.numeric import Bools, Floats
from bms.core.protect.alarms import Alarm
from bms.core.protect.limits import HORIZONS_S
from bms.core.protect.stages import HOLD, Charge, Stages
from bms.core.protect.tuning import LIMIT
from bms.core.protect.voltages import find_voltage_limits, new_voltage_limits
from bms.core.settings import ChargingSettings, Pack
from bms.core.snapshot import Snapshot


@dataclass(frozen=True)
class Member:
    name: str
    state: str  # on; off, if it is known not to be connected; or unknown, if it may be connected unwatched
    snapshot: Snapshot


@dataclass(frozen=True)
class BankSnapshot:
    """Its fields mean what a Snapshot's do, over the packs that are not off."""

    pack: Pack
    time_s: float
    status: str
    members: tuple[Member, ...]
    soc: float
    soc_sigma: float
    display_soc: float
    capacity_ah: float
    capacity_sigma_ah: float
    soh: float
    soh_sigma: float
    current_a: float
    voltage_v: float
    temperature_min_c: float
    temperature_max_c: float
    last_known_c: tuple[float, float]
    cell_min_v: float
    cell_max_v: float
    alarms: tuple[Alarm, ...]
    limits: Floats
    charge_voltage_v: float
    discharge_voltage_v: float
    stage: str | None
    full_charge_wanted: str | None


def joined(packs: Sequence[Pack], most_a: tuple[float | None, float | None], charging: ChargingSettings | None) -> Pack:
    """The bank's fixed bounds: the narrowest voltages, and no more current than the packs and the wiring bear."""
    bank = copy(packs[0])
    bank.rated_ah = sum(pack.rated_ah for pack in packs)
    bank.charging = charging
    bank.temperature_required = False
    bank.min_v = max(pack.min_v for pack in packs)
    bank.max_v = min(pack.max_v for pack in packs)
    bank.max_charge_a = min(sum(pack.max_charge_a for pack in packs), most_a[0] or math.inf)
    bank.max_discharge_a = min(sum(pack.max_discharge_a for pack in packs), most_a[1] or math.inf)
    return bank


def _over(pick: Callable[[list[float]], float], values: Iterable[float]) -> float:
    """Of those that are known."""
    known = [value for value in values if not math.isnan(value)]
    return pick(known) if known else math.nan


def _mean(values: list[float]) -> float:
    return sum(values) / len(values)


class Bank:
    """With `silent_is_off`, the user vouches that a pack which sends nothing has opened its switch."""

    def __init__(self, pack: Pack, members: dict[str, Pack], silent_is_off: bool = False) -> None:
        self.pack = pack
        self._names = list(members)
        self._silent_is_off = silent_is_off
        self._sharing = Sharing(*np.array([(each.rated_ah, each.deadband_a) for each in members.values()]).T)
        self._stages = Stages(pack)
        self._voltages = new_voltage_limits(pack)
        self._most_a = np.array([[pack.max_charge_a], [pack.max_discharge_a]])
        self._borne_a: Floats = np.full((2, len(HORIZONS_S)), np.inf)  # the limits when the packs were last all seen
        self._time_s = math.nan

    @property
    def off(self) -> dict[str, bool]:
        """Which packs were last seen to be disconnected."""
        return dict(zip(self._names, self._sharing.off.tolist(), strict=True))

    def restore(self, off: dict[str, bool], before: "Bank | None") -> None:
        """`before` is the bank under the last configuration, if the daemon has not stopped since."""
        self._sharing.off = np.array([off.get(name, False) for name in self._names])
        if before:
            self._stages.restore(before._stages.export())
        if before and before._names == self._names:
            self._sharing.keep_shares(before._sharing)

    def _members(self, step_s: float, snapshots: Sequence[Snapshot]) -> tuple[Member, ...]:
        self._sharing.watch(step_s, *np.array([(s.current_a, s.voltage_v / s.pack.cell_count) for s in snapshots]).T)
        members = []
        for name, s, off in zip(self._names, snapshots, self._sharing.off, strict=True):
            silent = math.isnan(s.current_a) and np.isnan(s.cell_v).all()
            # One that still talks may close its switch again, so its current must be seen.
            gone = (off or self._silent_is_off) if silent else off and not math.isnan(s.current_a)
            state = "off" if gone else "unknown" if s.status != "ok" else "on"
            members.append(Member(name, state, s))
        return tuple(members)

    def _limit(self, step_s: float, on: Bools, snapshots: Sequence[Snapshot]) -> Floats:
        """As with one pack, limits that were withheld for want of readings do not climb from 0."""
        if not on.any():
            return np.zeros(self._borne_a.shape)
        own_a = LIMIT.bank_share * np.array([s.limits[0] for s in snapshots])
        most_a = np.minimum(self._sharing.most_a(on, own_a), self._most_a)
        most_a[0] *= self._stages.state.stage != HOLD
        self._borne_a = np.minimum(most_a, self._borne_a + self._most_a * step_s / self.pack.limits.recover_s)
        return np.asarray(self._borne_a)

    def _charge(self, counted: list[Snapshot], soc: float, current_a: float) -> Charge:
        each = [s.charge for s in counted]
        return Charge(
            soc=soc,
            count_sigma=_over(max, (one.count_sigma for one in each)),
            imbalance=_over(max, (one.imbalance for one in each)),
            mean_v=_over(_mean, (s.voltage_v / s.pack.cell_count for s in counted)),
            min_v=_over(min, (s.cell_min_v for s in counted)),
            max_v=_over(max, (s.cell_max_v for s in counted)),
            c_rate=current_a / _over(sum, (s.pack.rated_ah for s in counted)),
            since_full_s=max((one.since_full_s for one in each), default=math.inf),
        )

    def step(self, time_s: float, snapshots: Sequence[Snapshot]) -> BankSnapshot:
        step_s = time_s - self._time_s if time_s > self._time_s else 0.0
        self._time_s = time_s
        members = self._members(step_s, snapshots)
        count = self.pack.cell_count
        counted = [member.snapshot for member in members if member.state != "off"]
        safe = bool(counted) and all(member.state != "unknown" for member in members)
        known = [s for s in counted if not math.isnan(s.soc)]
        capacity_ah = _over(sum, (s.capacity_ah for s in known))

        def weighted(name: str) -> float:  # the packs' errors have the same causes, so sigmas add too
            return min(_over(sum, (getattr(s, name) * s.capacity_ah for s in known)) / capacity_ah, 1.0)

        soc = weighted("soc")
        current_a = sum(s.current_a for s in counted) if counted else math.nan
        charge = self._charge(counted, soc, current_a)
        self._stages.step(step_s, charge if safe else charge._replace(soc=math.nan))
        limits_a = self._limit(step_s, np.array([safe and member.state == "on" for member in members]), snapshots)
        target_v = _over(min, [self._stages.target_v * count, *(s.charge_voltage_v for s in counted)])
        read_v = charge.mean_v * count, charge.min_v, charge.max_v
        find_voltage_limits(
            self._voltages, step_s, read_v, current_a if safe else math.nan, limits_a.item(0, -1), target_v
        )
        charge_v, discharge_v = float(self._voltages.charge_v), float(self._voltages.discharge_v)
        for snapshot in counted:
            charge_v, discharge_v = snapshot.reported.bound(charge_v, discharge_v)
        new_ah = _over(sum, (s.new_ah for s in known))
        return BankSnapshot(
            pack=self.pack,
            time_s=time_s,
            status="ok" if safe else "starting" if any(s.status == "starting" for s in counted) else "stale",
            members=members,
            soc=soc,
            soc_sigma=weighted("soc_sigma"),
            display_soc=weighted("display_soc"),
            capacity_ah=capacity_ah,
            capacity_sigma_ah=_over(sum, (s.capacity_sigma_ah for s in known)),
            soh=capacity_ah / new_ah,
            soh_sigma=_over(sum, (s.soh_sigma * s.new_ah for s in known)) / new_ah,
            current_a=current_a,
            voltage_v=_over(_mean, (s.voltage_v for s in counted)),
            temperature_min_c=_over(min, (s.temperature_min_c for s in counted)),
            temperature_max_c=_over(max, (s.temperature_max_c for s in counted)),
            last_known_c=(
                _over(min, (s.last_known_c[0] for s in counted or snapshots)),
                _over(max, (s.last_known_c[1] for s in counted or snapshots)),
            ),
            cell_min_v=_over(min, (s.cell_min_v for s in counted)),
            cell_max_v=_over(max, (s.cell_max_v for s in counted)),
            alarms=tuple(alarm for member in members for alarm in _alarms(member)),
            limits=np.array([limits_a, limits_a * np.nan_to_num(read_v[0])]),
            charge_voltage_v=charge_v,
            discharge_voltage_v=discharge_v,
            stage=self._stages.stage,
            full_charge_wanted=self._stages.wanted,
        )


def _alarms(member: Member) -> list[Alarm]:
    """A pack that is off stops nothing: an inverter may stand by on any critical alarm."""
    return [
        replace(alarm, text=f"{member.name}: {alarm.text}", level="warning" if member.state == "off" else alarm.level)
        for alarm in member.snapshot.alarms
    ]
