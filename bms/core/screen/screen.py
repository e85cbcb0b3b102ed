"""The owner of the screen's arrays."""

import numpy as np

from bms.core.cell.model import OCV_SOC, REFERENCE_C, drop_v
from bms.core.findings import Finding
from bms.core.numeric import Saved, boxed, new_record
from bms.core.screen import cells
from bms.core.screen.ammeter import Ammeter
from bms.core.screen.cellcount import CELL_COUNT
from bms.core.screen.cells import READING, STATE, SUMMARY
from bms.core.screen.current import forget_sweep, new_check
from bms.core.screen.extremes import EXTREMES
from bms.core.screen.packvoltage import PackVoltage
from bms.core.screen.step import OWN, TOLD, ScreenArrays
from bms.core.screen.suspects import SUSPECTS
from bms.core.screen.thermometers import Thermometers
from bms.core.screen.tuning import SCREEN
from bms.core.screen.words import sensor_findings
from bms.core.settings import Pack

MUST_SHOW = 0.1  # physics: this share of capacity moves some cell's voltage
MUST_SHOW_ON_PLATEAU = 0.3  # physics: likewise
LEAST_SLOPE_V = 0.1  # physics: per unit of SOC, of the flattest part of a curve,
PLATEAU_SLOPE_V = 0.025  # physics: and of a plateau
NEAR_FULL_V = 0.05  # physics: this near to full, the voltage runs on with no change in the current
FOOT_SOC = 0.05  # physics: as it does under this
_KEYS = {  # of the saved state, and the fields that they hold
    "beside_v": "deviation_v",
    "usual_v": "usual_v",
    "noise_v": "noise_v",
    "fault_v": "fault_v",
    "doubted_s": "doubted_s",
    "last_median_v": "last_median_v",
}


class Screen:
    """After each step, `fresh_v` holds the readings to use, and NaN for the other cells."""

    def __init__(self, pack: Pack) -> None:
        model = pack.model
        self.readings = np.zeros(pack.tracked, READING)
        for unknown in ("voltage_v", "median_then_v", "deviation_v", "last_paired_c_rate"):
            self.readings[unknown] = np.nan
        self.readings["age_s"] = np.inf
        self.readings["least_step_v"] = np.inf
        self.readings["max_age_s"] = np.max(pack.cell_max_age_s) if pack.extremes_only else pack.cell_max_age_s
        state = new_record(
            STATE,
            rated_ah=pack.rated_ah,
            jump_v=SCREEN.jump_v + 4 * pack.rounding_v,  # a cell and the median may each take a step
            drop_v=drop_v(model.at(REFERENCE_C)),
            full_v=pack.full_v,
            most_unmoved=MUST_SHOW_ON_PLATEAU if pack.plateau else MUST_SHOW,
            least_slope_v=PLATEAU_SLOPE_V if pack.plateau else LEAST_SLOPE_V,
        )
        foot_v = np.interp(FOOT_SOC, OCV_SOC, model.ocv)
        own = new_record(OWN, rated_ah=pack.rated_ah, foot_v=foot_v, near_full_v=pack.full_v - NEAR_FULL_V)
        out = np.full((cells.ROWS, pack.tracked), np.nan)
        self.fresh_v = out[cells.FRESH]
        self.live_v = out[cells.LIVE]
        self.guard_v = out[: cells.FRESH]
        self.check = new_check(pack, state.drop_v)
        self.ammeter = Ammeter(pack.rated_ah)
        self.thermometers = Thermometers(pack.temperature_required, pack.thermometers_may_be_absent)
        self.pack_voltage = PackVoltage()
        self.extremes = new_record(EXTREMES, low_v=np.nan, high_v=np.nan, cells=pack.cell_count * pack.extremes_only)
        self.findings: tuple[Finding, ...] = ()
        self._arrays = ScreenArrays(
            own=boxed(own),
            readings=self.readings,
            state=boxed(state),
            tracked=np.zeros(1, SUMMARY),
            summary=np.zeros(1, SUMMARY),
            suspects=np.zeros(1, SUSPECTS),
            out=out,
            check=boxed(self.check),
            ammeter=boxed(self.ammeter.state),
            cell_count=boxed(new_record(CELL_COUNT, configured=pack.cell_count)),
            voltmeter=boxed(self.pack_voltage.state),
            extremes=boxed(self.extremes),
            three_cells_v=np.zeros(3),
            probes=self.thermometers.probes,
            temperatures=boxed(self.thermometers.temperatures),
            told=np.zeros(TOLD, np.int64),
        )

    @property
    def arrays(self) -> ScreenArrays:
        if self._arrays.probes is not self.thermometers.probes:
            self._arrays = self._arrays._replace(probes=self.thermometers.probes)
        return self._arrays

    def lose_sight(self) -> None:
        """After a gap the cells may be anywhere, but one that was in doubt stays so."""
        self.readings["deviation_v"][self.readings["fault_v"] == 0] = np.nan
        forget_sweep(self.check)
        self.ammeter.lose_sight()

    def take_news(self, clock_s: float) -> None:
        if self._arrays.own[0].news:
            self._arrays.own[0].news = False
            self.findings = sensor_findings(self.arrays, clock_s)

    def forget(self, cell: int) -> None:
        for field in _KEYS.values():
            self.readings[field][cell] = np.nan if field == "deviation_v" else 0

    def export(self) -> Saved:
        saved = {key: self.readings[field] for key, field in _KEYS.items()}
        return saved | {key: saved[key].astype(np.float32) for key in ("usual_v", "noise_v")}  # to spare the flash

    def restore(self, saved: Saved) -> None:
        for key, field in _KEYS.items():
            self.readings[field] = saved[key]
        self.readings["doubted"] = cells.CALM_READINGS * (saved["fault_v"] != 0)
