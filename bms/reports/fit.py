"""The report of `bms fit`."""

import numpy as np
from scipy.ndimage import uniform_filter1d

from bms.core.cell.model import ERROR, HYSTERESIS, OCV_SOC, R0, TABLE_SOC
from bms.fit.fitting import Fit
from bms.reports.page import Page


def fit_page(fit: Fit) -> str:
    model = fit.model
    page = Page(f"Cell model: {model.chemistry}, {model.capacity_ah:g} Ah")
    page.table(["The data did not cover"], [[note] for note in fit.notes])
    page.section("Open-circuit voltage", "The band is the hysteresis at 25 degrees.")
    with page.figure("SOC (%)", "V") as axes:
        half_v = np.interp(OCV_SOC, TABLE_SOC, model.at(25)[HYSTERESIS])
        axes.fill_between(100 * OCV_SOC, model.ocv - half_v, model.ocv + half_v, alpha=0.3)
        axes.plot(100 * OCV_SOC, model.ocv)
    page.section("Resistance", "The sum of the series resistance and every RC pair.")
    with page.figure("SOC (%)", "milliohm") as axes:
        for degrees in model.temperature_c:
            axes.semilogy(
                100 * TABLE_SOC, 1000 * model.at(degrees)[R0:].sum(axis=0) / model.capacity_ah, label=f"{degrees:g} C"
            )
    page.section("Residuals", "Measured less modelled voltage, smoothed.")
    with page.figure("SOC (%)", "mV") as axes:
        for number, (rows, miss_v) in enumerate(zip(fit.files, fit.solution.misses_v, strict=True)):
            label = rows.recording.path.name if number < 14 else None
            axes.plot(100 * rows.soc, 1000 * uniform_filter1d(miss_v, len(miss_v) // 100 + 1), lw=0.8, label=label)
        axes.set_ylim(-60, 60)
    page.section("The model's own error", "One sigma at rest. The filter takes its noise from this.")
    with page.figure("SOC (%)", "mV") as axes:
        for degrees in model.temperature_c:
            axes.semilogy(100 * TABLE_SOC, 1000 * model.at(degrees)[ERROR], label=f"{degrees:g} C")
    return page.html()
