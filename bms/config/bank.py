"""The file of a bank: packs in parallel, each with a file of its own. docs/reference/bank.md describes every key."""

from itertools import combinations
from pathlib import Path
from typing import Annotated

from pydantic import BeforeValidator, Field

from bms.config.file import NO_CELL_IS_SEEN, Config, Installation, load_config
from bms.core.bank.bank import joined
from bms.core.section import Positive, RelativePath, Section, listed
from bms.core.settings import Pack
from bms.files.yamlfile import Document

MOST_PACKS = 16


class Wiring(Section):
    max_charge_a: Positive | None = None
    max_discharge_a: Positive | None = None


def _read_alike(one: Config, other: Config) -> bool:
    """Whether both would take one sensor's current for their own."""
    if one.mqtt_in or other.mqtt_in:
        brokers = {(config.input_broker.host, config.input_broker.port) for config in (one, other)}
        return len(brokers) == 1 and one.signals.current.signal == other.signals.current.signal
    addresses = set(one.can.source_address), set(other.can.source_address)
    same_bus = any(bus.is_same(theirs) for bus in one.can.buses() for theirs in other.can.buses())
    dbc = [{path.resolve() for path in config.can.dbc} for config in (one, other)]
    currents = [(config.signals.current.signal, config.signals.current.bus) for config in (one, other)]
    apart = (all(addresses) and not addresses[0] & addresses[1]) or one.address_shift != other.address_shift
    return same_bus and dbc[0] == dbc[1] and currents[0] == currents[1] and not apart


class BankConfig(Installation):
    packs: Annotated[list[RelativePath], BeforeValidator(listed), Field(min_length=1, max_length=MOST_PACKS)]
    limits: Wiring = Wiring()
    silent_is_off: bool = False

    def _member(self, path: Path) -> Config:
        config = load_config(path)
        for key in ("inverter", "charging"):
            if getattr(config, key):
                raise config.error((key,), "this pack is in a bank. Move this section to the bank's file.")
        if config.signals.voltage_only:
            raise config.error(("signals",), f"{NO_CELL_IS_SEEN} be in a bank. Map its cells, or run it alone.")
        state = (
            config.state if "state" in config.model_fields_set else self.state.model_copy(update={"directory": None})
        )
        return config.in_bank(self, mqtt=config.mqtt or self.mqtt, state=state)

    def members(self) -> list[Config]:
        """Each takes the bank's `mqtt` and `state`, unless it has its own."""
        configs = [self._member(path) for path in self.packs]
        for number, config in enumerate(configs):
            if config.name in (self.name, *(other.name for other in configs[:number])):
                raise config.error(
                    ("name",), f"the bank or another of its packs is called {config.name!r}. Rename one."
                )
        for one, other in combinations(configs, 2):
            if _read_alike(one, other):
                raise other.error(
                    ("signals", "current"),
                    f"{one.name!r} reads this too. Give each pack its own can.channel, address or signals.",
                )
        return configs

    def pack(self, members: dict[str, Pack]) -> Pack:
        """The bank as one."""
        if len({(pack.cell_count, bool(pack.plateau)) for pack in members.values()}) > 1:
            said = ", ".join(f"{name!r} has {pack.cell_count} {pack.model.chemistry}" for name, pack in members.items())
            raise self.error(
                ("packs",), f"packs in parallel need the same cells in series, but {said}. Check each file."
            )
        bank = joined(list(members.values()), (self.limits.max_charge_a, self.limits.max_discharge_a), self.charging)
        if bank.min_v + 0.2 > bank.max_v:
            raise self.error(("packs",), "the packs' min_v and max_v leave no range that all share. Check each file.")
        self.check_charging(bank)
        if self.charging and "capacity_test" in self.charging.model_fields_set:
            raise self.error(("charging", "capacity_test"), "a bank cannot be tested in this way. Remove this key.")
        return bank


def load_installation(path: Path) -> Config | BankConfig:
    document = Document(path)
    return BankConfig.of(document) if "packs" in document.data else Config.of(document)
