"""Prints the built-in `lfp`, a large prismatic cell. Usage: python -m bench.prismatic

No slow sweep of such a cell is public. So its curve is made from two electrodes, and fitted to a 102 Ah cell's charge.
"""

import sys

import numpy as np
from scipy.optimize import least_squares

from bench.data import DATA, read
from bms.core.cell.electrodes import graphite_v
from bms.core.cell.model import OCV_SOC, CellModel, Errors, arrhenius
from bms.core.numeric import Floats
from bms.files.modelfile import load_model, write_model
from bms.fit.design import SOC_KNOTS

CAPACITY_AH, MIN_V, MAX_V = 100.0, 2.5, 3.6
TEMPERATURES_C = [0.0, 25.0, 45.0]
HYSTERESIS_V = 0.015  # about half the half cells' gap at C/50; the rest is their resistance
SHOULDER_V = 0.015  # under the top knee, as the half cell has it
SHARES = (0.4, 0.2, 0.04, 0.08, 0.08, 0.1, 0.1)  # of the whole drop: r0, transfer, and the five pairs
DIFMETHOD_SOC = (0, 0, 0, 0, 0, 0.02, 0.03)  # by which each takes the surface ahead, at 1 C


def _plateau_v() -> Floats:
    """The positive electrode's, as a line over its charge."""
    both = [read(DATA / f"cells/half_cells/lfp_{way}.csv.gz") for way in ("lithiation", "delithiation")]
    fill, potential_v = (np.concatenate([half[key] for half in both]) for key in ("lithiation", "potential_v"))
    flat = abs(fill - 0.5) < 0.35
    return np.polyfit(1 - fill[flat], potential_v[flat], 1)


def _electrodes(soc: Floats, plateau_v: Floats, span: float) -> tuple[Floats, Floats]:
    """Each one's end takes the cell to its cut-off."""
    negative_v, positive_v = graphite_v(span * soc), np.polyval(plateau_v, soc) + SHOULDER_V * np.exp((soc - 1) / 0.025)
    negative_v += (plateau_v[1] - MIN_V - graphite_v(np.array(0.0))) * np.exp(-soc / 0.006)
    knee_v = MAX_V + graphite_v(np.array(span)) - plateau_v.sum() - SHOULDER_V
    return positive_v + knee_v * np.exp((soc - 1) / 0.004), negative_v


def build() -> CellModel:
    charge, plateau_v = read(DATA / "field/lfp_102ah/cell4_cycle002.csv.gz"), _plateau_v()
    used = (charge["soc_ref"] > 0.08) & (charge["soc_ref"] < 0.85)

    def misses_v(values: Floats) -> Floats:
        positive_v, negative_v = _electrodes(charge["soc_ref"][used], plateau_v, values[0])
        return np.asarray(positive_v - negative_v + HYSTERESIS_V + values[1] - charge["voltage_v"][used])

    span, drop_v = least_squares(misses_v, [0.85, 0.04]).x
    c_rate = np.median(charge["current_a"]) / 102
    whole_v = drop_v / c_rate / arrhenius(float(np.median(charge["temperature_c"])))
    positive_v, negative_v = _electrodes(OCV_SOC, plateau_v, span)
    ocv_v = positive_v - negative_v
    slope_v = (np.interp(SOC_KNOTS + 0.02, OCV_SOC, ocv_v) - np.interp(SOC_KNOTS - 0.02, OCV_SOC, ocv_v)) / 0.04
    drops_v = whole_v * np.array(SHARES)[:, None] + np.outer(DIFMETHOD_SOC, slope_v)
    cold = np.array([arrhenius(t) for t in TEMPERATURES_C])[:, None]
    ohm, ones = (drops_v[:, None] * cold / CAPACITY_AH).round(7).tolist(), np.ones((len(cold), len(SOC_KNOTS)))
    return CellModel(
        name="lfp",
        credit="Electrodes measured by Rehm et al. 2025 (TUM); a 102 Ah cell measured by Y. He, Z. Deng et al.",
        command="python -m bench.prismatic",
        chemistry="lfp",
        properties=load_model("lfp_small").properties,
        generic=True,
        capacity_ah=CAPACITY_AH,
        min_v=MIN_V,
        max_v=MAX_V,
        hysteresis_soc=0.1,
        tau_s=[2.0, 12.0, 60.0, 360.0, 2400.0],
        errors=Errors(load_share=0.35, noise_v=0.0014, soc=0.03, resistance_share=0.7),
        ocv_v=ocv_v.round(6).tolist(),
        negative_v=negative_v.round(5).tolist(),
        temperature_c=TEMPERATURES_C,
        soc=SOC_KNOTS.tolist(),
        shift_v=(0 * ones).tolist(),
        hysteresis_v=(HYSTERESIS_V * ones).tolist(),
        error_v=((0.014 + 0.12 * np.exp(-SOC_KNOTS / 0.04)) * ones).round(4).tolist(),
        r0_ohm=ohm[0],
        r_transfer_ohm=ohm[1],
        r_rc_ohm=ohm[2:],
    )


if __name__ == "__main__":
    write_model(build(), sys.stdout)
