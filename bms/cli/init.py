"""bms init"""

from collections.abc import Iterator
from functools import partial
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from bms.cli.common import BusOption, TimeUnitOption
from bms.errors import InputError

if TYPE_CHECKING:
    from bms.canbus.frames import Frames
    from bms.canbus.ids import Ids
    from bms.canbus.logs.reader import LogOptions
    from bms.config.file import Bus
    from bms.onboard.section import Section

MOST_BATCHES = 200  # a million frames say enough


def _logged(log: Path, options: "LogOptions", ids: "Ids | None") -> "Iterator[Frames]":
    from bms.canbus.logs.reader import Log
    from bms.files.text import open_source

    with open_source(log) as source:
        yield from islice(Log(source, options, ids).batches(), MOST_BATCHES)


def _heard(bus: "Bus", seconds: float, polled: str | None) -> "list[Frames]":
    """A battery that sends nothing by itself is asked, if the user has named it and allowed that."""
    from bms.canbus.builder import build_mapping
    from bms.canbus.mapping import CURRENT_SLOT, PACK_VOLTAGE_SLOT
    from bms.canbus.poller import Poller
    from bms.cli.listening import listen
    from bms.onboard.recognition import built_in, config_from, trial_keys

    poller_on = None
    if polled and built_in(polled).may_be_polled:
        config = config_from(trial_keys(polled, None, extremes_only=False))
        mapping = build_mapping(config)
        if mapping.diagnostics and {CURRENT_SLOT, PACK_VOLTAGE_SLOT} <= mapping.asked_slots:
            seconds += mapping.diagnostics.listen_s
            poller_on = partial(Poller, config, mapping)
    return [frames for frames, _ in listen([bus], None, seconds, poller_on)]


def _from_broker(address: str, mqtt: "Section", seconds: float, capacity_ah: float | None, device: str | None) -> str:
    from bms.cli.progress import progress_bar
    from bms.config.broker import Broker
    from bms.mqtt.survey import survey_broker
    from bms.onboard.topics import topics_draft

    with progress_bar("Listening") as done:
        heard = survey_broker(Broker.model_validate(mqtt.data()), seconds, done)
    return topics_draft(f"MQTT {address}", heard, mqtt, capacity_ah, device)


def init(
    dbc: Annotated[
        list[Path] | None, typer.Argument(help="For a battery that bms does not know: its DBC files.")
    ] = None,
    log: Annotated[Path | None, typer.Option(help="A CAN log of the pack, in place of listening to its bus.")] = None,
    capacity_ah: Annotated[float | None, typer.Option(help="The rated capacity of one series element.")] = None,
    channel: Annotated[str | None, typer.Option(help="The CAN bus to listen to. Default: can0.")] = None,
    interface: Annotated[str, typer.Option(help="The python-can interface of that bus.")] = "socketcan",
    bitrate: Annotated[int | None, typer.Option(min=1, help="For an adapter that must be told it.")] = None,
    seconds: Annotated[
        float | None, typer.Option(min=0.2, max=600, help="How long to listen. Default: 6, or 12 to a broker.")
    ] = None,
    battery: Annotated[str | None, typer.Option(help="Try only this built-in profile.")] = None,
    poll: Annotated[bool, typer.Option("--poll", help="Allow bms to ask the battery for its cells.")] = False,
    broker: Annotated[
        str | None,
        typer.Option(
            help="The MQTT broker, as [USER@]HOST[:PORT]. With no bus or log, the battery is looked for there."
        ),
    ] = None,
    device: Annotated[str | None, typer.Option(help="Which of a broker's batteries to take.")] = None,
    bus: BusOption = None,
    time_unit: TimeUnitOption = None,
) -> None:
    """Recognise a battery on a CAN bus, in a log or on an MQTT broker, and print a configuration for it."""
    from bms.canbus.logs.reader import LogOptions
    from bms.config.file import Bus
    from bms.config.profile import built_in_profiles
    from bms.errors import nearest
    from bms.onboard.battery import BatteryDraft, unknown_battery
    from bms.onboard.broker import broker_section
    from bms.onboard.draft import Draft
    from bms.onboard.recognition import recognise

    if capacity_ah is not None and not 1e-4 <= capacity_ah <= 1e6:
        raise InputError(f"--capacity-ah is {capacity_ah:g}. Give the rated capacity in Ah, such as 100.")
    if not interface.strip() or (channel is not None and not channel.strip()):
        raise InputError("--interface and --channel cannot be empty.")
    if battery and (battery := battery.lower()) not in built_in_profiles():
        raise InputError(f"--battery: there is no profile {battery}. {nearest(battery, built_in_profiles())}")
    options = LogOptions(bus, time_unit)
    if dbc:
        draft = Draft(dbc, capacity_ah)
        print(draft.text(partial(_logged, log, options, draft.ids) if log else None))
        return
    mqtt = broker_section(broker)
    if broker and not (log or channel or battery or bitrate or interface != "socketcan"):
        print(_from_broker(broker, mqtt, seconds or 12, capacity_ah, device))
        return
    settings = Bus.model_validate({"interface": interface, "channel": channel, "bitrate": bitrate})
    place = str(log or settings.channel)
    batches = list(_logged(log, options, None)) if log else _heard(settings, seconds or 6, battery if poll else None)
    if not (matches := recognise(batches, battery)):
        raise unknown_battery(place, batches)
    print(BatteryDraft(place, matches, capacity_ah, poll).text(batches, settings, mqtt))
