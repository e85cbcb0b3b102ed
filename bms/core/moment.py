"""The engine after one row, copied in a few microseconds. Making a Snapshot of that can wait until someone asks."""

import math
from typing import Any, NamedTuple

import numpy as np

from bms.core.cell.model import CellModel
from bms.core.findings import Finding
from bms.core.health.summary import Health
from bms.core.jobs import Event
from bms.core.numeric import Floats, Records, fields_of
from bms.core.pack.imbalance import EXTRA_AH
from bms.core.protect import capacitytest, stages
from bms.core.protect.alarms import Alarm
from bms.core.protect.managed import Reported
from bms.core.results import RESULT, STATUSES
from bms.core.screen.cells import LIVE
from bms.core.screen.thermometers import last_known_c
from bms.core.settings import Pack
from bms.core.snapshot import Headline, Snapshot
from bms.core.tick.state import Parts

MEAN_PAIR = -2  # design: the RC pair whose current is the mean of the last few minutes


def shown_arrays(parts: Parts) -> tuple[Records, ...]:
    """All of the loop's that a Snapshot is made from, in the order in which `Moment.snapshot` takes them."""
    screen, tick = parts.screen, parts.health.tick
    records = parts.result, parts.now, screen.summary, screen.temperatures, parts.voltages, parts.stages, parts.test
    return (
        *records,
        tick.string,
        screen.probes,
        screen.out[LIVE],
        tick.rows,
        parts.window.cells[EXTRA_AH],
        parts.limits.values,
    )


class Moment(NamedTuple):
    pack: Pack
    arrays: tuple[Records, ...]  # those that are shown. They have changed since, and give only the types and shapes
    copies: list[bytes]
    reported: Reported
    alarms: tuple[Alarm, ...]
    findings: tuple[Finding, ...]
    health: Health
    model: CellModel
    cell_ocv: Floats
    rated_share: float
    events: list[Event]

    def headline(self) -> Headline:
        result = np.frombuffer(self.copies[0], RESULT).item()
        _, soc, soc_sigma, display_soc, capacity_ah, capacity_sigma_ah, soh, current_a, *_, status, _ = result
        return Headline(STATUSES[status], soc, soc_sigma, display_soc, capacity_ah, capacity_sigma_ah, soh, current_a)

    def snapshot(self) -> Snapshot:
        pack = self.pack
        copies: list[Any] = [
            np.frombuffer(copy, array.dtype).reshape(array.shape)
            for array, copy in zip(self.arrays, self.copies, strict=True)
        ]
        *records, string, probes, cell_v, cell_rows, extra_headroom_ah, limits = copies
        result, now, summary, heat, voltages, stage, test = (fields_of(record[0]) for record in records)
        charge_v, discharge_v = self.reported.bound(voltages["charge_v"], voltages["discharge_v"])
        snapshot = Snapshot(
            pack=pack,
            time_s=now["time_s"],
            clock_s=now["clock_s"],
            status=STATUSES[result["status"]],
            soc=result["soc"],
            soc_sigma=result["soc_sigma"],
            display_soc=result["display_soc"],
            capacity_ah=result["capacity_ah"],
            capacity_sigma_ah=result["capacity_sigma_ah"],
            dominant_cell=result["dominant_cell"] or None,
            current_a=now["read_a"],
            mean_current_a=string["pair_c_rate"].item(MEAN_PAIR) * pack.rated_ah,
            current_offset_a=string["offset_c_rate"].item() * pack.rated_ah,
            voltage_v=summary["sum_v"],
            temperature_min_c=heat["min_c"],
            temperature_max_c=heat["max_c"],
            last_known_c=last_known_c(probes) if math.isnan(heat["min_c"]) else (heat["min_c"], heat["max_c"]),
            cells_seen=pack.cell_count * (summary["seen"] == pack.tracked) if pack.extremes_only else summary["seen"],
            cell_min_v=summary["min_v"],
            cell_max_v=summary["max_v"],
            net_charge_ah=now["net_charge_ah"],
            energy_in_wh=now["energy_in_wh"],
            energy_out_wh=now["energy_out_wh"],
            alarms=self.alarms,
            reported=self.reported,
            limits=limits,
            charge_voltage_v=charge_v,
            discharge_voltage_v=discharge_v,
            charge=stages.Charge._make(now["charge"].tolist()),
            stage=stages.name_of(stage["stage"]),
            full_charge_wanted=stages.REASONS[stage["wanted"]],
            capacity_test=capacitytest.STATUSES[test["status"]],
            health=self.health,
            findings=self.findings,
            cell_v=cell_v,
            cell_rows=cell_rows,
            cell_ocv=self.cell_ocv,
            extra_headroom_ah=extra_headroom_ah,
            model=self.model,
            rated_share=self.rated_share,
            outliers=now["outliers"],
            used_s=now["used_s"],
            too_large_share=now["too_large_rows"] / max(now["rows"], 1),
            out_of_range_share=now["out_of_range_rows"] / max(now["rows"], 1),
            events=self.events,
        )
        return snapshot.without_cells() if pack.voltage_only else snapshot
