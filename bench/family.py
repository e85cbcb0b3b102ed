"""Prints the library's family of oxide curves. It needs the test data, and PyBaMM, which nothing else does.

pip install pybamm
python -m bench.family >bms/core/cell/library/families/oxides.yaml
"""

import os
import sys

import numpy as np
import yaml
from numpy.polynomial import chebyshev

from bench.data import DATA, read
from bms.core.cell.family import series_axis
from bms.core.cell.model import OCV_SOC
from bms.files.modelfile import load_model

DEGREE = 14
PIECEWISE = "Measured by S. Sunil et al. (GitHub soorajsunil/Piecewise-Battery-OCV)"
TABLES = {  # each make's file and its credit; all are NMC
    "LG INR21700-M50T": ("lg_inr21700m50t_pocv", PIECEWISE),
    "Molicel INR18650-P28A": ("molicel_inr18650p28a_pocv", PIECEWISE),
    "Molicel INR21700-P42A": ("molicel_inr21700p42a_pocv", PIECEWISE),
    "ampworks NMC": ("table_ampworks_nmc_fresh", "A table in ampworks 0.1.0"),
    "SESAME NMC": ("table_sesame_nmc", "A table in open-sesame-battery 1.2.0"),
    "LG INR18650-MJ1": ("table_lg_mj1", "A table in SimSES 1.3.4"),
    "Samsung NMC": ("table_samsung_tum_lab", "A table in SimSES 1.3.4"),
    "Sanyo UR18650E": ("table_sanyo_ur18650e", "A table in SimSES 1.3.4"),
    "Molicel NMC": ("table_molicel_nmc", "A table in SimSES 1.3.4"),
}
PARAMETER_SETS = {  # of PyBaMM: each one's chemistry, and its paper
    "Ai2020": ("lco", "Ai et al. 2020"),
    "Ecker2015": ("nmc", "Ecker et al. 2015"),
    "Marquis2019": ("lco", "Marquis et al. 2019"),
    "Mohtat2020": ("nmc", "Mohtat et al. 2020"),
    "NCA_Kim2011": ("nca", "Kim et al. 2011"),
    "Ramadass2004": ("lco", "Ramadass et al. 2004"),
}


def published_ocv_v(name: str) -> np.ndarray:
    os.environ["PYBAMM_DISABLE_TELEMETRY"] = "true"
    import pybamm  # type: ignore[import-not-found]

    values = pybamm.ParameterValues(name)
    x_0, x_100, y_100, y_0 = pybamm.lithium_ion.get_min_max_stoichiometries(values)

    def potential_v(electrode: str, lithiation: float) -> float:
        symbol = pybamm.FunctionParameter(f"{electrode} electrode OCP [V]", {"lithiation": pybamm.Scalar(lithiation)})
        return float(np.ravel(values.process_symbol(symbol).evaluate())[0])

    positive_v = [potential_v("Positive", y_0 + soc * (y_100 - y_0)) for soc in OCV_SOC]
    negative_v = [potential_v("Negative", x_0 + soc * (x_100 - x_0)) for soc in OCV_SOC]
    return np.subtract(positive_v, negative_v)


def make(name: str, credit: str, chemistry: str, ocv_v: np.ndarray) -> dict[str, object]:
    series_v = chebyshev.chebfit(series_axis(OCV_SOC), ocv_v, DEGREE)
    return {"name": name, "credit": credit, "chemistry": chemistry, "series_v": series_v.round(5).tolist()}


def main() -> None:
    makes = []
    for name, (file, credit) in TABLES.items():
        table = read(DATA / "cells/curves" / f"{file}.csv")
        makes.append(make(name, credit, "nmc", np.interp(OCV_SOC, table["fraction"], table["voltage_v"])))
    for name, (chemistry, paper) in PARAMETER_SETS.items():
        makes.append(make(name, f"{paper}, through PyBaMM", chemistry, published_ocv_v(name)))
    for name in ("nmc", "nca", "lco", "lmo"):
        model = load_model(name)
        makes.append(make(name, model.credit, model.chemistry, model.ocv))
    family = {"format": 1, "command": "python -m bench.family", "makes": makes}
    yaml.safe_dump(family, sys.stdout, sort_keys=False, default_flow_style=None, width=120, allow_unicode=True)


if __name__ == "__main__":
    main()
