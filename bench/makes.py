"""Do the error bars hold on a make that had no part in setting them? Each make is left out in turn."""

from collections.abc import Iterator
from multiprocessing import Pool

import numpy as np

from bench import real
from bench.data import DATA, read, table
from bms.core.cell.model import OCV_SOC
from bms.core.numeric import Floats, rms
from bms.files.modelfile import load_model

CUT_OFFS_V = (3.0, 4.18)  # that every curve reaches
MID_RANGE_SOC = np.linspace(0.1, 0.9, 81)
CURVES = {
    "LG M50T": "lg_inr21700m50t_pocv.csv",
    "Molicel P28A": "molicel_inr18650p28a_pocv.csv",
    "Molicel P42A": "molicel_inr21700p42a_pocv.csv",
    "An NMC111 pouch": "about_energy_nmc_c20_discharge.csv",
}
MODELS = {"Samsung 20R": "nmc", "Panasonic 18650PF": "nca"}


def _soc_at(voltage_v: Floats, curve: tuple[Floats, Floats]) -> Floats:
    """Between the cut-offs."""
    soc, curve_v = curve
    low, high = np.interp(CUT_OFFS_V, curve_v, soc)
    return np.asarray((np.interp(voltage_v, curve_v, soc) - low) / (high - low))


def _curves() -> dict[str, tuple[Floats, Floats]]:
    curves: dict[str, tuple[Floats, Floats]] = {make: (OCV_SOC, load_model(name).ocv) for make, name in MODELS.items()}
    for make, name in CURVES.items():
        columns = read(DATA / "cells" / "curves" / name)
        voltage_v = columns["voltage_v"]
        soc = columns["fraction"] if voltage_v[-1] > voltage_v[0] else 1 - columns["fraction"]
        order = np.argsort(soc)
        curves[make] = soc[order], np.maximum.accumulate(voltage_v[order])
    return curves


def starting_soc_rows() -> Iterator[list[object]]:
    """The SOC that one make's curve reads from another's voltage is off by these errors."""
    curves = _curves()
    errors: dict[tuple[str, str], Floats] = {}
    for make, own in curves.items():
        voltage_v = np.interp(MID_RANGE_SOC, _soc_at(own[1], own), own[1])
        errors |= {
            (make, model): _soc_at(voltage_v, curves[model]) - MID_RANGE_SOC for model in curves if model != make
        }
    for make in curves:
        sigma = rms(np.array([error for pair, error in errors.items() if make not in pair]))
        own_errors = np.array([error for pair, error in errors.items() if pair[0] == make])
        inside = 100 * np.mean(abs(own_errors) <= 2 * sigma)
        yield [make, f"{100 * sigma:.1f}", f"{100 * rms(own_errors):.1f}", f"{inside:.0f} %"]


def capacity_rows() -> Iterator[list[object]]:
    """Each of these recordings is of another make. The factor on the sigmas gives the others an RMS error of one."""
    recordings = [row for row in real.index() if row["group"] != "sweeps"]
    real.follow(recordings[0])  # so that the workers need not compile
    with Pool() as pool:
        outcomes = pool.map(real.follow, recordings, 1)
    sigmas = np.array([outcome.capacity / outcome.capacity_sigma for outcome in outcomes])
    for number, row in enumerate(recordings):
        factor = rms(np.delete(sigmas, number))
        yield [f"`{row['name']}`", factor, float(sigmas[number] / factor), float(sigmas[number])]


def main() -> None:
    table("Make left out | Sigma of SOC, from the others | Its own error | Inside", starting_soc_rows())
    table("Make left out | Factor from the others | Error, in such sigmas | Error, in our sigmas", capacity_rows())
