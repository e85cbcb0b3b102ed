"""What the commands share."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:  # the daemon does without it
    from rich.console import Console

ConfigOption = Annotated[Path, typer.Option("--config", help="The pack's configuration file.")]
BusOption = Annotated[str | None, typer.Option("--bus", help="Read only these of a log's buses, with commas between.")]
DirectoryOption = Annotated[Path | None, typer.Option(help="The state's folder, if the daemon's is not yours.")]
ExportModelOption = Annotated[Path | None, typer.Option(help="Write the model that has been learnt to this file.")]
TimeUnitOption = Annotated[str | None, typer.Option(help="For a log that is a table: s, ms, us or ns.")]


def console(stderr: bool = False) -> "Console":
    """Users' text stays text: no markup is read in it."""
    from rich.console import Console

    return Console(stderr=stderr, markup=False, emoji=False, highlight=False)
