"""What `bms check` has to say about a survey."""

import numpy as np

from bms.canbus.frames import id_text
from bms.canbus.mapping import CURRENT_SLOT, PACK_VOLTAGE_SLOT, Mapping
from bms.config.file import Config
from bms.core.numeric import Bools
from bms.core.protect.managed import COLUMNS
from bms.core.settings import Pack
from bms.mqtt import alternation
from bms.onboard.survey import Survey
from bms.outputs.status import status_keys


def roles(mapping: Mapping, pack: Pack) -> list[str]:
    """What each slot is, in the user's words."""
    temperatures = [f"temperature {n + 1}" for n in range(len(mapping.names[mapping.temperatures]))]
    reported = [
        f"its own {COLUMNS[column]}".replace("_", " ").replace(".", ": ") for column in mapping.reported_columns
    ]
    fixed = ["current", "pack voltage", "direction", "number of the lowest", "number of the highest"]
    cells = ["lowest cell", "highest cell"] if pack.extremes_only else [f"cell {n + 1}" for n in range(pack.cell_count)]
    cells = ["mean cell", ""] if pack.voltage_only else cells
    return [*fixed, *cells, *temperatures, *reported]


def absent_thermometers(survey: Survey, pack: Pack) -> Bools:
    """By slot: those that the profile allows for, and this battery does not have."""
    absent = np.zeros(len(survey.values), bool)
    slots = survey.mapping.temperatures
    absent[slots] = np.isnan(survey.values[slots]) & pack.thermometers_may_be_absent
    return absent


def _some(names: list[str]) -> str:
    return ", ".join(names[:8]) + (f" and {len(names) - 8} more" if len(names) > 8 else "")


def findings(survey: Survey, config: Config, pack: Pack, packs_take_turns: bool) -> tuple[list[str], list[str]]:
    """Remarks, and warnings."""
    if packs_take_turns:  # every other check would compare one pack with another
        return [], [alternation.ADVICE]
    mapping, values, remarks, warnings = survey.mapping, survey.values, [], []
    names, mapped, cell_v = np.array(roles(mapping, pack)), np.array(mapping.names) != "", survey.values[mapping.cells]
    needed = np.arange(len(values)) < mapping.reported.start
    needed &= ~absent_thermometers(survey, pack)
    timed = np.arange(len(values)) != PACK_VOLTAGE_SLOT
    groups = {
        "Never arrived: {}. Check the names, or listen for longer.": mapped & np.isnan(values) & (survey.refused == 0),
        "Never valid: {}. Take empty slots out of `signals`, or check `unit`.": np.isnan(values) & (survey.refused > 0),
        "Slower than max_age_s allows: {}. Raise it.": timed
        & (survey.rates_hz > 0)
        & (survey.rates_hz * np.clip(mapping.max_age_s, 0, 1e9) < 1),
    }
    warnings += [
        text.format(_some(names[slots & needed].tolist())) for text, slots in groups.items() if (slots & needed).any()
    ]
    if np.isnan(values[mapping.temperatures]).all():
        remarks.append("No thermometer was read. Without one, nothing stops a charge in frost or heat.")
    if config.profile and np.isnan(cell_v).all():
        remarks.append(config.profile.for_cells)
    if np.isfinite(cell_v).any():
        odd = names[mapping.cells][abs(cell_v - np.nanmedian(cell_v)) > 0.5].tolist()
        warnings += [f"Over 0.5 V from the rest: {_some(odd)}. Are they empty slots?"] if odd else []
        if pack.extremes_only and cell_v[0] > cell_v[1] + 0.002:
            warnings.append("The lowest cell is over the highest. Swap cell_min and cell_max.")
        if np.nanmedian(cell_v) > pack.max_v + 0.1:
            warnings.append(f"The cells are above max_v ({pack.max_v:g} V). Is `cell.model` right?")
        if pack.voltage_only:
            remarks.append("No cell is read, so bms follows the mean cell, and gives no limits.")
        elif np.isfinite(pack_v := values[PACK_VOLTAGE_SLOT]):
            sum_v = float(np.nanmean(cell_v)) * pack.cell_count
            said = f"The {pack.cell_count} cells sum to {sum_v:.2f} V, and the pack voltage is {pack_v:.2f} V."
            unsure_v = pack.extremes_only * pack.cell_count * np.nan_to_num(np.ptp(cell_v)) / 2
            if abs(sum_v - pack_v) > max(0.6 * float(np.nanmean(cell_v)), 0.005 * pack_v) + unsure_v:
                surplus = (sum_v - pack_v) / np.nanmean(cell_v)
                warnings.append(f"{said} That is {surplus:+.1f} cells: check the count of cells and the units.")
            else:
                remarks.append(said)
    if survey.sign() < 0:
        spec = config.signals.current
        fix = (
            "Check `charging`"
            if spec.direction
            else f"Set `positive: {'charge' if spec.positive == 'discharge' else 'discharge'}`"
        )
        warnings.append(f"The current's sign contradicts the voltages. {fix}.")
    elif survey.sign() and config.sign_is_assumed:
        remarks.append(
            f"The voltages bear out the sign. Set signals.current.positive to {config.signals.current.positive}."
        )
    elif np.isfinite(values[CURRENT_SLOT]):
        remarks.append(
            "The current's sign agrees with the voltages."
            if survey.sign()
            else "Too little current flowed to check its sign."
        )
    if doubt := survey.scale_doubt(pack.model):
        warnings.append(
            f"The current's scale contradicts the voltages: {doubt}. Check `unit`, `scale` and cell.capacity_ah."
        )
    if config.status_bus() in config.can.buses():
        warnings += clashes(config, set(survey.heard))
    return remarks, warnings


def clashes(config: Config, heard: set[int]) -> list[str]:
    used = [id_text(key) for key in status_keys(config.can_out.base_id) if key in heard] if config.can_out else []
    return (
        [f"Our outgoing ids are already in use: {', '.join(used)}. Unless that is bms itself, move can_out.base_id."]
        if used
        else []
    )
