"""All that one configuration runs: a station for each pack, the bank if there is one, and their buses.

A site that is to replace another first runs on trial. It reads the buses and estimates, but sends and saves nothing
until it sees the packs as well as the other does. So the change leaves no gap in what the inverter hears.
"""

import math
from collections.abc import Callable
from enum import IntEnum

from bms.canbus.frames import Frame
from bms.canbus.link import Link
from bms.config.bank import BankConfig
from bms.config.file import Config
from bms.core.snapshot import Snapshot
from bms.errors import BmsError
from bms.mqtt.publisher import Publisher
from bms.service.links import Links
from bms.service.outputs import BankOutputs, Outputs
from bms.service.station import Shared, Station
from bms.state.folders import state_folder

WAKES_S = (1.0, 0.5, 0.1, 0.05)  # waking costs more than a tick, so each wake takes all the ticks that are due
SENDING_WAKE_S = 0.5  # the slowest for a bank, and for frames, whose gap in a handover is a wake or two


class Sight(IntEnum):
    """How much of its packs a site sees."""

    LACKING = 0  # the limits are 0 A
    NO_TEMPERATURE = 1
    WHOLE = 2


def wake_period_s(configs: list[Config | BankConfig]) -> float:
    """The slowest beat that every output keeps to. They go right after the ticks, so they are no less fresh."""
    periods_s = [period_s for one in configs if one.mqtt for period_s in (one.mqtt.period_s, one.mqtt.cells_period_s)]
    periods_s += [one.can_out.period_s for one in configs if isinstance(one, Config) and one.can_out]
    periods_s += [SENDING_WAKE_S for one in configs if isinstance(one, BankConfig) or one.inverter or one.can_out]
    fitting = (wake_s for wake_s in WAKES_S if all(round(period_s / wake_s, 6) % 1 == 0 for period_s in periods_s))
    return next(fitting, WAKES_S[-1])


class Site:
    """Making one checks the whole configuration, and opens nothing."""

    def __init__(self, config: Config | BankConfig, links: Links, shared: Shared) -> None:
        self.config, self.links = config, links
        bank = config if isinstance(config, BankConfig) else None
        members = config.members() if isinstance(config, BankConfig) else [config]
        self.stations = [
            Station(member, state_folder(member, bank), links, shared, f"{member.name}: " if bank else "")
            for member in members
        ]
        packs = [(one.config, one.engine.pack) for one in self.stations]
        self.bank = BankOutputs(bank, packs, links) if bank else None
        self.wake_s = wake_period_s([config, *members])
        self.in_charge = False

    @property
    def outputs(self) -> list[Outputs]:
        return [*(station.outputs for station in self.stations), *([self.bank] if self.bank else [])]

    @property
    def publishers(self) -> list[Publisher]:
        return [each.publisher for each in self.outputs if each.publisher]

    @property
    def patience_s(self) -> float:
        """By then, every signal has had its time to arrive."""
        ages_s = (age_s for station in self.stations for age_s in station.mapping.max_age_s if age_s < math.inf)
        return (
            max(ages_s)
            + max(1 / station.config.tick_hz for station in self.stations)
            + 2 * max(self.wake_s, SENDING_WAKE_S)
        )

    def _in_use(self) -> list[tuple[Station, Snapshot | None]]:
        """The packs, but for those that the bank knows to be off."""
        members = self.bank.snapshot.members if self.bank and self.bank.snapshot else ()
        off = {member.name for member in members if member.state == "off"}
        return [(station, station.snapshot) for station in self.stations if station.config.name not in off]

    @property
    def sight(self) -> Sight:
        snapshots = [snapshot for _, snapshot in self._in_use()]
        if not snapshots or not all(snapshot and snapshot.status == "ok" for snapshot in snapshots):
            return Sight.LACKING
        if any(s and s.pack.temperature_required and math.isnan(s.temperature_min_c) for s in snapshots):
            return Sight.NO_TEMPERATURE
        return Sight.WHOLE

    def unread_signals(self) -> str:
        """For a message: what it does not see."""
        names = [f"{station.outputs.label}{name}" for station, _ in self._in_use() for name in station.unread_signals()]
        more = f" and {len(names) - 4} more" if len(names) > 4 else ""
        return f"no valid reading came of {', '.join(names[:4])}{more}" if names else "the readings give no estimate"

    def status_line(self) -> str:
        return (self.bank or self.stations[0]).status_line()

    def station_in(self, station: Station) -> Station | None:
        """This site's station that has the same folder as that one of another."""
        folder = station.store.folder.resolve()
        return next((own for own in self.stations if own.store.folder.resolve() == folder), None)

    def try_to_lock(self) -> bool:
        """False while another process has one of the folders."""
        try:
            for station in self.stations:
                station.persistence.lock()
        except BmsError:
            return False
        return True

    def restore(self, time_s: float, before: "Site | None" = None, on_trial: bool = False) -> None:
        """Each pack goes on from the site `before`, if that had it, or else from the disk."""
        off = {}
        for station in self.stations:
            if earlier := before and before.station_in(station):
                station.copy(earlier, time_s, on_trial)
            else:
                station.restore(time_s, on_trial)
            off[station.config.name] = (earlier or station).persistence.circumstances.known.off
        if self.bank:
            self.bank.restore(off, before.bank if before else None)

    def listen(self, time_s: float) -> None:
        for station in self.stations:
            station.listen(time_s)

    def take_charge(self, time_s: float, now_s: float) -> None:
        self.in_charge = True
        for station in self.stations:
            station.take_charge(time_s, now_s)

    def tick(
        self, taken: dict[Link, list[Frame]], until_s: float, to_wall_s: float, after_each: Callable[[], None]
    ) -> None:
        for station in self.stations:
            for events in station.ticks(taken, until_s):
                if self.in_charge:
                    station.tell(events, to_wall_s)
                after_each()

    def step_bank(self, time_s: float, now_s: float) -> None:
        if self.bank:
            self.bank.step([one.snapshot or one.engine.snapshot() for one in self.stations], time_s, now_s)

    def upkeep(self, now_s: float, to_wall_s: float, may_work: bool) -> None:
        off = self.bank.off if self.bank else {}
        for station in self.stations:
            station.upkeep(now_s, to_wall_s, may_work, off.get(station.config.name, False))
        if self.bank:
            self.bank.send(now_s, to_wall_s)

    def send_frames(self, now_s: float, stopped: bool = False, but_on: "Site | None" = None) -> None:
        """At once. Some inverters keep the last limits that they heard, so those of a site that has `stopped` are 0 A.

        A bus that the site `but_on` goes on sending on gets nothing.
        """
        kept = {link for each in but_on.outputs for link in each.links} if but_on else set()
        for station in self.stations:
            station.outputs.send_at_once(station.snapshot, now_s, stopped, kept)
        if self.bank:
            self.bank.send_at_once(self.bank.snapshot, now_s, stopped, kept)
