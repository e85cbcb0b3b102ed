"""The `bms` command."""

import atexit
import gc
import io
import os
import sys

import typer

from bms import __version__
from bms.cli import check, dashboard, demo, fit, init, install, measure, replay, run, sim, state
from bms.cli.compile import compile_ahead
from bms.errors import BmsError
from bms.service.journal import set_up_logging

NEW_OBJECTS = 50_000  # between collections. Importing makes many, and few are garbage

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
for command in (
    demo.demo,
    init.init,
    check.check,
    replay.replay,
    run.run,
    install.install,
    dashboard.dashboard,
    fit.fit,
    sim.sim,
    state.state,
    measure.measure,
):
    app.command()(command)
app.command("compile")(compile_ahead)


def _show_version(asked: bool) -> None:
    if asked:
        print(__version__)
        raise typer.Exit


@app.callback()
def _options(
    version: bool = typer.Option(False, "--version", callback=_show_version, is_eager=True, help="Show the version."),
) -> None:
    """Every cell's SOC and capacity, from a CAN bus, MQTT or an export."""


def main() -> None:
    # Our matrices are small: more BLAS threads only cost memory, and ticks their punctuality.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name may hold what the locale cannot show
        sys.stdout.reconfigure(errors="backslashreplace")
    set_up_logging()
    gc.set_threshold(NEW_OBJECTS)
    atexit.register(gc.freeze)  # collecting what is about to go anyway would take a tenth of a second
    try:
        app(prog_name="bms")
    except BmsError as error:
        print(f"bms: {error}", file=sys.stderr)
        sys.exit(error.exit_status)
