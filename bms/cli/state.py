"""bms state"""

import json
import time
from typing import Annotated

import typer

from bms.cli.common import ConfigOption, DirectoryOption, ExportModelOption, console
from bms.errors import BmsError, InputError

_SHOWN = {
    "soc_pct": "SOC %",
    "capacity_ah": "Capacity Ah",
    "capacity_sigma_ah": "sigma",
    "soh_pct": "SOH %",
    "method": "Method",
    "resistance_mohm": "mOhm",
}


def state(
    config: ConfigOption,
    directory: DirectoryOption = None,
    reset_cell: Annotated[int | None, typer.Option(help="Forget this cell, which you have replaced.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
    export_model: ExportModelOption = None,
) -> None:
    """Show the saved state, export the learnt model, or reset one replaced cell."""
    from rich.table import Table

    from bms.api.outputs import write_learnt
    from bms.canbus.builder import build_mapping
    from bms.config.file import load_config
    from bms.core.engine import Engine
    from bms.outputs.fields import cell_columns, learning_payload
    from bms.outputs.words import learning_words
    from bms.state.folders import state_folder
    from bms.state.store import Store

    settings = load_config(config)
    mapping = build_mapping(settings)
    engine = Engine(settings.pack(mapping.max_age_s[mapping.cells]), patient=False)  # one snapshot needs no speed
    store = Store(directory or state_folder(settings), settings.name)
    if reset_cell is not None and engine.pack.extremes_only:
        raise InputError("--reset-cell: this pack sends only its extremes, so nothing is kept of any one cell.")
    if reset_cell is not None and not 1 <= reset_cell <= mapping.cell_count:
        raise InputError(f"--reset-cell {reset_cell}: this pack's cells are 1 to {mapping.cell_count}.")
    try:
        if reset_cell and store.folder.is_dir():
            store.lock()
        if (saved := store.load(engine)) is None:
            raise InputError(
                f"{store.folder}: no saved state here. Under systemd, add --directory /var/lib/bms/INSTANCE."
            )
        if reset_cell:
            engine.forget_cell(reset_cell - 1)
            store.rewrite_archive()
            changed = store.capture(engine)
            changed.header |= {key: saved.header[key] for key in ("saved_s", "uptime_s", "boot")}  # for the downtime
            store.save(changed)
    except OSError as error:
        raise BmsError(f"{store.folder}: {error.strerror}. Check its permissions and free space.") from None
    finally:
        store.close()
    saved_s = saved.header["saved_s"]
    snapshot = engine.snapshot()
    columns = cell_columns(snapshot, saved_s - engine.time_s)
    if export_model:
        write_learnt(export_model, snapshot, config)
    if as_json:
        head = {"name": settings.name, "format": saved.header["format"], "saved_s": saved_s}
        print(json.dumps(head | {"learning": learning_payload(snapshot.health.learning), "cells": columns}))
        return
    table = Table("Cell", *_SHOWN.values(), box=None)
    for number, row in enumerate(zip(*(columns[field] for field in _SHOWN), strict=True), 1):
        table.add_row(str(number), *("-" if value is None else str(value) for value in row))
    screen = console()
    screen.print(
        f"{settings.name}, saved {time.strftime('%Y-%m-%d %H:%M:%S', time.localtime(saved_s))} in {store.folder}"
    )
    screen.print(table if columns["method"] else f"SOH {100 * snapshot.soh:.1f} % ({snapshot.health.source})")
    screen.print(learning_words(learning_payload(snapshot.health.learning)))
