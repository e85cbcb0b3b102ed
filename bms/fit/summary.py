"""What `bms fit` tells the user."""

import logging
import os

import numpy as np
from rich.console import Console
from rich.table import Table

from bms.core.numeric import rms
from bms.fit.fitting import Fit
from bms.fit.recording import Recording, runs

POOR_MISS_V = 0.04
log = logging.getLogger(__name__)


def _shown_capacity(recording: Recording) -> float:
    """Charge over SOC in the widest stretch, as a share of the capacity given. NaN if that is too narrow."""
    stretches = runs(np.isfinite(recording.soc), recording.gap)
    rows = max(stretches, key=lambda rows: float(np.ptp(recording.soc[rows])))
    span = np.ptp(recording.soc[rows])
    return float(np.ptp(recording.count[rows]) / span) if span > 0.3 else np.nan


def show_fit(fit: Fit, screen: Console) -> None:
    table = Table("File", "Taken as", "SOC %", "Deg C", "Median", "RMS", "Unseen", box=None, padding=(0, 1, 0, 0))
    table.columns[0].overflow = "fold"
    model, paths, poor = fit.model, [rows.recording.path.absolute() for rows in fit.files], []
    folder = os.path.commonpath([path.parent for path in paths])
    for path, rows, seen_v, unseen_v in zip(
        paths, fit.files, fit.solution.misses_v, fit.solution.unseen_misses_v, strict=True
    ):
        name, median_v = str(path.relative_to(folder)), np.median(abs(seen_v))
        poor += [name] if median_v > POOR_MISS_V else []
        table.add_row(
            name,
            rows.recording.kind,
            f"{100 * rows.soc.min():.0f}-{100 * rows.soc.max():.0f}",
            f"{np.median(rows.temperature_c):.0f}",
            f"{1000 * median_v:.1f}",
            f"{1000 * rms(seen_v):.1f}",
            f"{1000 * np.median(abs(unseen_v)):.1f}" if len(paths) > 1 else "-",
        )
    screen.print(table)
    screen.print(
        "Misses are in mV. Unseen is the median miss of a fit without that file.",
        "\nThe data did not cover:",
        *(f"  - {note}" for note in fit.notes),
        f"\nThe nearest built-in is {model.chemistry}. The cell's limits seem to be {model.min_v:g} and "
        f"{model.max_v:g} V; if not, set cell.min_v and cell.max_v.",
        sep="\n",
        soft_wrap=True,
    )
    if poor:
        log.warning("The model fits %s poorly. Are all the files of one kind of cell, at one age?", ", ".join(poor[:5]))
    shown = np.array([_shown_capacity(rows.recording) for rows in fit.files])
    if np.isfinite(shown).any() and not 0.85 < (share := np.nanquantile(shown, 0.75)) < 1.15:
        log.warning(
            "The data shows a cell of about %.3g Ah, not %g Ah. SOC will be off unless you fit with that --capacity-ah",
            share * model.capacity_ah,
            model.capacity_ah,
        )
