"""bms init"""

from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Annotated

import typer

from bms.cli.common import BusOption, TimeUnitOption
from bms.errors import InputError

MOST_BATCHES = 200  # a million frames say enough


def init(
    dbc: Annotated[list[Path], typer.Argument(help="The pack's DBC file, or several.")],
    log: Annotated[Path | None, typer.Option(help="A CAN log of the pack, which settles most guesses.")] = None,
    capacity_ah: Annotated[float | None, typer.Option(help="The rated capacity of one series element.")] = None,
    bus: BusOption = None,
    time_unit: TimeUnitOption = None,
) -> None:
    """Print a draft configuration for a pack."""
    from bms.canbus.frames import Frames
    from bms.canbus.logs.reader import Log, LogOptions
    from bms.files.text import open_source
    from bms.onboard.draft import Draft

    if capacity_ah is not None and not 1e-4 <= capacity_ah <= 1e6:
        raise InputError(f"--capacity-ah is {capacity_ah:g}. Give the rated capacity in Ah, such as 100.")
    draft = Draft(dbc, capacity_ah)

    def batches() -> Iterator[Frames]:
        assert log
        with open_source(log) as source:
            yield from islice(Log(source, LogOptions(bus, time_unit), draft.ids).batches(), MOST_BATCHES)

    print(draft.text(batches if log else None))
