"""bms measure"""

import time
from typing import Annotated

import typer

from bms.cli.common import ConfigOption, DirectoryOption
from bms.errors import BmsError, InputError

PATIENCE_S = 10.0
ASKED = """\
After the next full charge, bms will hold the charge limit at 0 A until the house has run the pack down to {floor:g} %,
or for {days:g} days at most. It will then let the pack charge as usual, and report the capacity.
This is not for a house with no grid: it leaves the pack almost empty, whatever the weather.
The inverter's own lowest state of charge must be under {floor:g} %. To end the test, add --cancel."""


def measure(
    config: ConfigOption,
    directory: DirectoryOption = None,
    cancel: Annotated[bool, typer.Option("--cancel", help="End the test, and charge as usual.")] = False,
) -> None:
    """Measure the capacity by one deep discharge. It is not for a house with no grid."""
    from bms.config.file import load_config
    from bms.state.folders import state_folder
    from bms.state.request import leave_request

    settings = load_config(config)
    if not settings.charging:
        raise InputError(
            f"{config}: bms does not control this pack's charging, so it cannot run a test. That needs an `inverter`, "
            "with `charging` not turned off, and no bank. Or charge the pack full and run it down yourself."
        )
    if not (folder := directory or state_folder(settings)).is_dir():
        raise InputError(
            f"{folder}: no daemon keeps its state here. Under systemd, add --directory /var/lib/bms/INSTANCE."
        )
    try:
        request = leave_request(folder, not cancel)
    except OSError as error:
        raise BmsError(f"{folder}: {error.strerror}. Check its permissions, or run this with sudo.") from None
    test = settings.charging.capacity_test
    print("Any capacity test ends." if cancel else ASKED.format(floor=test.floor_soc_pct, days=test.most_days))
    end_s = time.monotonic() + PATIENCE_S
    while request.exists() and time.monotonic() < end_s:
        time.sleep(0.1)
    print(
        "The daemon does not answer. It will do this when it next runs."
        if request.exists()
        else "The daemon has heard."
    )
