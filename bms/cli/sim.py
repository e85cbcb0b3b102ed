"""bms sim"""

import logging
import os
import threading
from contextlib import suppress
from itertools import takewhile
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from bms.errors import BmsError, InputError

if TYPE_CHECKING:
    from collections.abc import Iterable

    from bms_sim.simulation import Moment

log = logging.getLogger(__name__)


def _publish(moments: "Iterable[Moment]", address: str, speed: float) -> None:
    import paho.mqtt.client as paho
    from paho.mqtt.enums import CallbackAPIVersion

    from bms.config.broker import Broker, broker_keys
    from bms_sim.esphome import publish_all

    broker, client = Broker.model_validate(broker_keys(address)), paho.Client(CallbackAPIVersion.VERSION2)
    client.username_pw_set(broker.username, os.environ.get(broker.password_env))
    try:
        client.connect(broker.host, broker.port or 1883)
    except OSError as error:
        raise BmsError(f"MQTT {address}: {error}. Check that a broker runs there.") from None
    client.loop_start()
    with suppress(KeyboardInterrupt):
        publish_all(moments, lambda topic, payload: client.publish(topic, payload, retain=True), speed)
    client.disconnect()
    client.loop_stop()


def sim(
    scenario: Annotated[str, typer.Argument(help="A built-in scenario's name, or a YAML file.")] = "drive",
    interface: Annotated[str, typer.Option(help="The python-can interface.")] = "socketcan",
    channel: Annotated[str, typer.Option()] = "vcan0",
    out: Annotated[
        Path | None, typer.Option(help="Write a log (.log or .csv) and its truth, instead of sending.")
    ] = None,
    hours: Annotated[float | None, typer.Option(help="Stop after this much simulated time.")] = None,
    speed: Annotated[float, typer.Option(help="Times faster than life. `bms run` needs 1.")] = 1.0,
    battery: Annotated[str | None, typer.Option(help="Speak as this battery does: jk, daly or leaf.")] = None,
    broker: Annotated[str | None, typer.Option(help="Publish to this MQTT broker, as esphome-jk-bms does.")] = None,
) -> None:
    """Simulate a pack, on a CAN bus, on an MQTT broker or into a file."""
    from bms.canbus import can
    from bms.canbus.link import open_bus
    from bms.config.file import Bus
    from bms.files.replacing import replacing
    from bms_sim.batteries import LEAF_CELLS, Battery
    from bms_sim.outputs import frames, is_own_log, is_truth, play, write_log
    from bms_sim.scenario import load_scenario
    from bms_sim.simulation import Simulation

    if not speed > 0 or not (hours is None or hours > 0) or not (interface.strip() and channel.strip()):
        raise InputError("--speed and --hours must be above 0, and --interface and --channel cannot be empty.")
    if battery and (battery not in ("jk", "daly", "leaf") or out):
        raise InputError("--battery takes jk, daly or leaf. Such a battery speaks on a bus, so leave --out out.")
    spec = load_scenario(scenario)
    if battery == "leaf" and spec.pack.cells != LEAF_CELLS:
        raise InputError(f"{scenario}: a Leaf has {LEAF_CELLS} cells. Set pack.cells, or use the scenario `leaf`.")
    moments = takewhile(lambda moment: hours is None or moment.time_s <= hours * 3600, Simulation(spec))
    if out:
        if out.suffix.lower() not in (".log", ".csv"):
            raise InputError(f"{out}: name it .log for a candump log, or .csv for a table.")
        truth_path = out.with_suffix(".truth.csv")
        for path, own in ((truth_path, is_truth(truth_path)), (out, is_own_log(out, truth_path))):
            if path.is_file() and path.stat().st_size and not own:
                raise InputError(
                    f"{path}: the output would replace this, which is not the simulator's. Choose another name."
                )
        with replacing(out, Path(scenario)) as file, replacing(truth_path) as truth:
            write_log(moments, file, truth, spec.pack.cells, out.suffix.lower() == ".csv")
        print(f"Wrote {out} and {truth_path}")
        return
    if broker:
        _publish(moments, broker, speed)
        return
    settings = Bus(interface=interface, channel=channel)
    try:
        bus = open_bus(settings, None if battery else {})
    except (OSError, can.CanError) as error:
        raise BmsError(
            f"CAN {channel}: {error}. Make it with `sudo ip link add {channel} up type vcan`, "
            "or write a file with --out."
        ) from None

    def send(frame: can.Message) -> None:
        nonlocal bus
        try:
            bus.send(frame, timeout=0.1)
        except (OSError, can.CanError) as error:  # the link may have been deleted and made again
            log.warning("CAN %s: cannot send: %s", channel, error)
            with suppress(OSError, can.CanError):
                bus, old = open_bus(settings, {}), bus
                old.shutdown()

    speaker = Battery(battery) if battery else None
    stopping = threading.Event()
    if speaker:
        threading.Thread(target=speaker.serve, args=(bus, stopping), daemon=True).start()
    try:
        with suppress(KeyboardInterrupt):
            play(moments, send, speed, speaker.frames if speaker else frames)
    finally:
        stopping.set()
        bus.shutdown()
