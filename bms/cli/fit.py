"""bms fit"""

import shlex
from pathlib import Path
from typing import Annotated, cast, get_args

import typer

from bms.cli.common import console, progress_bar, require_extra
from bms.errors import InputError, nearest


def fit(
    files: Annotated[list[Path], typer.Argument(help="CSV files of one kind of cell: any tests that you have.")],
    capacity_ah: Annotated[float, typer.Option(help="The cell's rated capacity.")],
    out: Annotated[Path, typer.Option(help="The model file to write.")],
    like: Annotated[str | None, typer.Option(help="The model to start from. Default: the nearest built-in.")] = None,
    report: Annotated[Path | None, typer.Option(help="Also write plots of the fit, as an HTML page.")] = None,
    generic: Annotated[str | None, typer.Option(help="Widen the error, to stand for this whole chemistry.")] = None,
    credit: Annotated[str, typer.Option(help="Who measured the data; kept in the model.")] = "",
) -> None:
    """Make a cell model from whatever tests you have."""
    import numpy as np
    from rich.table import Table

    from bms.cell.model import Chemistry
    from bms.files.modelfile import built_in_names, load_model, write_model
    from bms.files.text import replacing
    from bms.fit.fitting import fit_model
    from bms.fit.recording import read_recording
    from bms.numeric import rms

    if not 1e-4 <= capacity_ah <= 1e6:
        raise InputError(f"--capacity-ah is {capacity_ah:g}. Give the cell's rated capacity in Ah, such as 2.9.")
    if generic and generic not in get_args(Chemistry):
        raise InputError(f"--generic: unknown chemistry {generic}. {nearest(generic, get_args(Chemistry))}")
    if report:
        require_extra("report", "matplotlib")
    start = load_model(like) if like else None
    library = [] if generic else [load_model(name) for name in built_in_names()]
    with replacing(out, *files) as file, progress_bar("Fitting") as done:
        recordings = []
        for path in files:
            recordings.append(read_recording(path, capacity_ah))
            done(0.2 * len(recordings) / len(files))
        chemistry = cast(Chemistry | None, generic)
        result = fit_model(recordings, capacity_ah, library, start, chemistry, lambda share: done(0.2 + 0.8 * share))
        options = [*(["--like", like] if like else []), *(["--generic", generic] if generic else [])]
        command = shlex.join(
            ["bms", "fit", *map(str, files), "--capacity-ah", f"{capacity_ah:g}", *options, "--out", out.name]
        )
        model = result.model.model_copy(update={"name": out.stem, "credit": credit, "command": command})
        write_model(model, file)

    table = Table("File", "Taken as", "SOC %", "Deg C", "Median", "RMS", "Unseen", box=None, padding=(0, 1, 0, 0))
    table.columns[0].overflow = "fold"
    table.caption = "Misses in mV. Unseen is the median miss of a fit without that file."
    table.caption_justify = "left"
    for rows, seen_v, unseen_v in zip(
        result.files, result.solution.misses_v, result.solution.unseen_misses_v, strict=True
    ):
        table.add_row(
            rows.recording.path.name,
            rows.recording.kind,
            f"{100 * rows.soc.min():.0f}-{100 * rows.soc.max():.0f}",
            f"{np.median(rows.temperature_c):.0f}",
            *(f"{1000 * miss_v:.1f}" for miss_v in (np.median(abs(seen_v)), rms(seen_v), np.median(abs(unseen_v)))),
        )
    screen = console()
    screen.print(table)
    screen.print("\nThe data did not cover:\n" + "\n".join(f"  - {note}" for note in result.notes))
    screen.print(f"\nWrote {out}: {model.chemistry}, {model.capacity_ah:g} Ah, {model.min_v:g} to {model.max_v:g} V.")
    if report:
        from bms.reports.fit import fit_page

        with replacing(report, *files, out) as file:
            file.write(fit_page(result))
