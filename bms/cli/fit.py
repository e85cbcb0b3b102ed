"""bms fit"""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from bms.cli.common import console
from bms.cli.progress import progress_bar
from bms.errors import InputError, nearest, require_extra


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
    from bms.api.outputs import output
    from bms.files.modelfile import built_in_names, library, load_model, write_model
    from bms.fit.fitting import fit_model
    from bms.fit.recording import read_recording
    from bms.fit.summary import show_fit

    if not 1e-4 <= capacity_ah <= 1e6:
        raise InputError(f"--capacity-ah is {capacity_ah:g}. Give the cell's rated capacity in Ah, such as 2.9.")
    if generic and generic not in built_in_names():
        raise InputError(f"--generic: unknown chemistry {generic}. {nearest(generic, built_in_names())}")
    if report:
        require_extra("report", "matplotlib")
    start = load_model(like) if like else None
    others = () if generic else library()
    with output(out, *files) as file, progress_bar("Fitting") as done:
        recordings = []
        for path in files:
            recordings.append(read_recording(path, capacity_ah))
            done(0.2 * len(recordings) / len(files))
        chemistry = load_model(generic) if generic else None
        result = fit_model(recordings, capacity_ah, others, start, chemistry, lambda share: done(0.2 + 0.8 * share))
        options = [*(["--like", like] if like else []), *(["--generic", generic] if generic else [])]
        command = shlex.join(
            ["bms", "fit", *map(str, files), "--capacity-ah", f"{capacity_ah:g}", *options, "--out", out.name]
        )
        model = result.model.model_copy(update={"name": out.stem, "credit": credit, "command": command})
        write_model(model, file)

    show_fit(result, console())
    print(f"Wrote {out}")
    if report:
        from bms.reports.fit import fit_page

        with output(report, *files, out) as file:
            file.write(fit_page(result))
