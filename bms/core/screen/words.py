"""What the screen has to tell of the sensors, as findings."""

import numpy as np

from bms.core.findings import Finding
from bms.core.screen.cells import is_told
from bms.core.screen.step import COARSE, CURRENT, HEAT, MISSES_A_LOAD, MORE_CELLS, VOLTMETER, ScreenArrays

MOST_NAMED = 4  # design: thermometers in one finding


def _cell_finding(screen: ScreenArrays, index: int, clock_s: float) -> Finding:
    cell = screen.readings[index]
    name = ("The lowest cell", "The pack", "The highest cell")[index % 3]
    number = None if screen.extremes[0].cells else index + 1
    does = "stands still" if cell["stuck"] or cell["still"] > 1 else f"has jumped by {cell['fault_v']:+.2f} V"
    if cell["age_s"] > cell["max_age_s"] and not cell["stuck"]:
        does = "is missing"
    text = (
        f"{f'Cell {number}' if number else name}'s voltage {does}, unlike the others': "
        "check its sense wire, and measure the cell itself."
    )
    return Finding(number, "voltage_sensor", clock_s - cell["doubted_s"], float(cell["fault_v"]), "V", text)


def _thermometer_finding(screen: ScreenArrays, clock_s: float) -> Finding:
    probes = screen.probes
    mean_c = screen.temperatures[0].mean_c
    reported = np.flatnonzero(probes["reported"])
    sentences = []
    for index in reported[:MOST_NAMED]:
        probe = probes[index]
        if not probe["missing"]:
            fault = f"reads {probe['reading_c']:.0f} C, which the pack cannot be: check it and its cells"
        elif np.isnan(probe["expected_c"]) or probe["probation_s"]:
            fault = "has given no valid reading: check it or, if it has no probe, take it out of the configuration"
        else:
            fault = "gives no valid reading, and is left out: check the probe and its wires"
        sentences.append(f"Thermometer {index + 1} {fault}.")
    if len(reported) > MOST_NAMED:
        sentences.append(f"{len(reported) - MOST_NAMED} more are in doubt too.")
    first = probes[reported[0]]
    size_k = float(np.nan_to_num(first["reading_c"] - mean_c))
    return Finding(None, "temperature_sensor", clock_s - first["faulty_s"], size_k, "K", " ".join(sentences))


def _ammeter_finding(screen: ScreenArrays, clock_s: float) -> Finding:
    ammeter = screen.ammeter[0]
    rated_ah = screen.own[0].rated_ah
    if screen.told[MISSES_A_LOAD]:
        size_a = ammeter.missed * rated_ah
        text = f"The cells run down by about {size_a:.2g} A that the current does not show: look for a small load."
    else:
        size_a = ammeter.resolution * rated_ah
        text = (
            f"The current comes in steps of {size_a:.2g} A, which is coarse for this pack, "
            "so the error bars are wider: use a finer signal if there is one."
        )
    return Finding(None, "current_sensor", clock_s - ammeter.idle_s, size_a, "A", text)


def sensor_findings(screen: ScreenArrays, clock_s: float) -> tuple[Finding, ...]:
    told = [index for index, cell in enumerate(screen.readings) if is_told(cell)]
    found = [_cell_finding(screen, index, clock_s) for index in told]
    more_cells = int(screen.told[MORE_CELLS])
    cell_count = screen.cell_count[0].configured
    if len(told) == len(screen.readings) > 1:
        text = "Every cell's voltage stands still while charge moves: check the cell monitor, and the current sensor."
        found = [Finding(None, "voltage_sensor", clock_s, 0.0, "V", text)]
    if screen.told[CURRENT]:
        size_a = (screen.state[0].c_rate - screen.check[0].estimate_c_rate) * screen.own[0].rated_ah
        text = "The current does not agree with the cells' voltages, so SOC now rests on those: check its sensor."
        found.append(Finding(None, "current_sensor", clock_s, float(size_a), "A", text))
    elif screen.told[[COARSE, MISSES_A_LOAD]].any():
        found.append(_ammeter_finding(screen, clock_s))
    if screen.told[HEAT]:
        found.append(_thermometer_finding(screen, clock_s))
    if screen.told[VOLTMETER]:
        meter = screen.extremes[0] if screen.extremes[0].cells else screen.voltmeter[0]
        check = "cell.count, and " * bool(screen.extremes[0].cells)
        text = f"The pack's voltage does not agree with the sum of its cells: check {check}its sensor."
        found.append(Finding(None, "voltage_sensor", clock_s - meter.doubted_s, meter.fault_v, "V", text))
    if more_cells:
        text = (
            f"The pack's voltage is that of {cell_count + more_cells} cells, and not of "
            f"{cell_count}: check the count of cells. One that is not read is not protected."
        )
        found.append(Finding(None, "model", clock_s, more_cells, "cells", text))
    return tuple(found)
