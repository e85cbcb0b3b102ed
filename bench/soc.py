"""SOC on real drives left out of the fit, beside amp-hour counting and a textbook EKF."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from matplotlib.figure import Figure

from bench.data import DATA, ROOT, Columns, fitted, read, samples, select, table
from bms.core.cell.model import OCV_SOC, R0, RC, CellModel
from bms.core.engine import Engine
from bms.core.filter.view import SOC, SOC_VARIANCE
from bms.core.numeric import Floats, rms
from bms.core.settings import CellSettings, Pack
from bms.files.modelfile import load_model

SETTLE_S = 600
# folder, capacity, and the files left out and scored
MAIN = {
    "Panasonic NCA": ("panasonic_18650pf", 2.9, ("drive_us06_*", "drive_nn_*")),
    "Samsung NMC": ("samsung_20r", 2.125, ("drive_us06_*",)),
    "A123 LFP": ("a123_lfp", 2.03, ("drive_udds_25c*",)),
}
OTHERS = {
    "Panasonic, mixed cycles": ("panasonic_18650pf", 2.9, ("drive_mixed*",)),
    "Panasonic, every drive at 10 °C": ("panasonic_18650pf", 2.9, ("drive_*_10c*",)),
    "Samsung, DST": ("samsung_20r", 2.125, ("drive_dst_*",)),
    "Samsung, every drive from 50 %": ("samsung_20r", 2.125, ("drive_*from50*",)),
    "A123, 45 °C": ("a123_lfp", 2.03, ("drive_udds_45c*",)),
    "A123, 5 °C": ("a123_lfp", 2.03, ("drive_udds_5c*",)),
    "A123, -15 °C": ("a123_lfp", 2.03, ("drive_udds_m15c*",)),
}
Method = Callable[[CellModel, Columns], tuple[Floats, Floats]]


def trials(drive: Columns, capacity_ah: float) -> list[Columns]:
    """The whole file; a cold start under load just above mid-range; a sensor 1 % and 0.005 C off."""
    soc = drive["soc_ref"]
    start = np.flatnonzero((np.arange(len(soc)) > soc.argmax()) & (soc < (soc.max() + soc.min()) / 2 + 0.1))[0]
    return [
        drive,
        select(drive, slice(start, None)),
        drive | {"current_a": 1.01 * drive["current_a"] + 0.005 * capacity_ah},
    ]


def ours(model: CellModel, drive: Columns, capacity_ah: float | None = None) -> tuple[Floats, Floats]:
    engine = Engine(Pack(model, 1, CellSettings(capacity_ah=capacity_ah)))
    found = np.array([s.cell_rows[[SOC, SOC_VARIANCE], 0] for s in map(engine.step, samples(drive))])
    return found[:, 0].clip(0, 1), np.sqrt(found[:, 1])


def _moved(model: CellModel, drive: Columns) -> Floats:
    return np.asarray(
        drive["current_a"] * np.diff(drive["time_s"], prepend=drive["time_s"][0]) / 3600 / model.capacity_ah
    )


def counting(model: CellModel, drive: Columns) -> tuple[Floats, Floats]:
    """From the OCV of the first voltage."""
    soc = np.interp(drive["voltage_v"][0], model.ocv, OCV_SOC) + np.cumsum(_moved(model, drive))
    return soc.clip(0, 1), np.full(len(soc), np.nan)


def textbook(model: CellModel, drive: Columns) -> tuple[Floats, Floats]:
    """One RC pair and white noise. It gets our OCV curve, and our resistances at half charge and this temperature."""
    ohms = model.at(float(drive["temperature_c"].mean()))[:, 20] / model.capacity_ah
    r0_ohm, r1_ohm, slopes = ohms[R0 : RC + 1].sum(), ohms[RC + 1 : -1].sum(), np.gradient(model.ocv, OCV_SOC)
    x, p, found = np.array([np.interp(drive["voltage_v"][0], model.ocv, OCV_SOC), 0]), np.diag([0.1**2, 0.02**2]), []
    steps_s = np.diff(drive["time_s"], prepend=drive["time_s"][0])
    for step_s, moved, current_a, voltage_v in zip(
        steps_s, _moved(model, drive), drive["current_a"], drive["voltage_v"], strict=True
    ):
        f = np.array([1, np.exp(-step_s / 60)])
        x, p = f * x + [moved, (1 - f[1]) * r1_ohm * current_a], p * np.outer(f, f) + np.diag([1e-9, 1e-6]) * step_s
        h = np.array([np.interp(x[0], OCV_SOC, slopes), 1])
        gain = p @ h / (h @ p @ h + 0.02**2)
        x, p = (
            x + gain * (voltage_v - np.interp(x[0], OCV_SOC, model.ocv) - x[1] - r0_ohm * current_a),
            p - np.outer(gain, h @ p),
        )
        x[0] = min(max(x[0], 0), 1)
        found.append((x[0], np.sqrt(p[0, 0])))
    soc, sigma = np.array(found).T
    return soc, sigma


def errors(trial: Columns, soc: Floats, sigma: Floats) -> tuple[float, float, float]:
    """RMSE in points, the percentage within two sigma, and the mean sigma."""
    settled = trial["time_s"] > trial["time_s"][0] + SETTLE_S
    miss, sigma = 100 * (soc - trial["soc_ref"])[settled], 100 * sigma[settled]
    return rms(miss), float(100 * np.mean(abs(miss) <= 2 * sigma)), float(sigma.mean())


def split(folder: str, capacity_ah: float, patterns: tuple[str, ...]) -> tuple[CellModel, list[Columns]]:
    files = sorted((DATA / "cells" / folder).glob("*.csv.gz"))
    scored = [path for path in files if any(path.match(pattern) for pattern in patterns)]
    return fitted(tuple(path for path in files if path not in scored), capacity_ah), [read(path) for path in scored]


def score(method: Method, model: CellModel, drives: list[Columns], capacity_ah: float = 0) -> list[float]:
    found = np.array(
        [
            [errors(trial, *method(model, trial)) for trial in trials(drive, capacity_ah or model.capacity_ah)]
            for drive in drives
        ]
    )
    return [*found[:, :, 0].mean(axis=0).tolist(), *found[:, :, 1:].mean(axis=(0, 1)).tolist()]


def _plot() -> None:
    figure = Figure(figsize=(11, 3.2), layout="constrained")
    for axes, (name, where) in zip(figure.subplots(1, 3), MAIN.items(), strict=True):
        model, drives = split(*where)
        trial = trials(
            max(drives, key=lambda d: (abs(d["temperature_c"][0] - 25) < 3, len(d["time_s"]))), model.capacity_ah
        )[1]
        hours = (trial["time_s"] - trial["time_s"][0]) / 3600
        for label, method, colour in (
            ("counting", counting, "#999"),
            ("one-RC EKF", textbook, "#e08a1e"),
            ("bms", ours, "#2f6fde"),
        ):
            soc, sigma = method(model, trial)
            axes.plot(hours, 100 * (soc - trial["soc_ref"]), color=colour, lw=1.2, label=label)
        axes.fill_between(hours, -200 * sigma, 200 * sigma, color=colour, alpha=0.15, lw=0, label="bms, two sigma")
        axes.set(title=name, xlabel="Hours from a cold start", ylabel="Error (SOC points)", ylim=(-25, 15))
        axes.grid(alpha=0.25)
    figure.axes[0].legend(fontsize=8, loc="lower right")
    figure.savefig(ROOT / "docs" / "reference" / "accuracy.png", dpi=100)


def _rows() -> Iterator[list[object]]:
    for name, where in MAIN.items():
        model, drives = split(*where)
        for label, method in (("**bms**", ours), ("one-RC EKF", textbook), ("counting", counting)):
            *rmse, within, sigma = score(method, model, drives)
            yield [name, label, *rmse, *([f"{within:.0f} %", sigma] if method is not counting else ["", ""])]


def main() -> None:
    head = "Whole file | Cold start | Bad sensor | Inside | Mean sigma"
    table(f"Cell | Method | {head}", _rows())
    others = ((name, score(ours, *split(*where))) for name, where in OTHERS.items())
    table(f"Left out | {head}", ([name, *found[:3], f"{found[3]:.0f} %", found[4]] for name, found in others))
    stranger = [read(DATA / "cells" / "a123_18650_lfp" / "drive_dst_20c.csv.gz")]
    found = {
        name: score(partial(ours, capacity_ah=1.1), load_model(name), stranger, 1.1) for name in ("lfp", "lfp_small")
    }
    table(f"Model | {head}", ([f"`{name}`", *row[:3], f"{row[3]:.0f} %", row[4]] for name, row in found.items()))
    _plot()
