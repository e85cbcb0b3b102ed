"""Three unequal packs on one inverter that knows only the frames. Usage: python -m bench.bank [DAYS [STEP_S]]

Each day the inverter charges as hard as it may for half the day, and discharges for the rest.
"""

import sys
from dataclasses import dataclass

import numpy as np
from rich.console import Console
from rich.progress import track

from bench.data import sample_of, table
from bms.config.file import Inverter as InverterSettings
from bms.core.bank.bank import Bank, BankSnapshot, joined
from bms.core.engine import Engine
from bms.core.numeric import Floats
from bms.core.settings import CellSettings, ChargingSettings, LimitSettings, Pack
from bms.files.modelfile import load_model
from bms.outputs.inverter import InverterFrames
from bms_sim.inverter import OBEDIENT, Habits, Inverter
from bms_sim.parallel import Parallel
from bms_sim.scenario import PackSpec, Scenario, Step
from bms_sim.simulation import Simulation

# Rated Ah, SOH, resistance, cable in ohms, and the most amperes either way
PACKS = ((280, 1.0, 1.0, 0.002, 120), (200, 0.85, 1.6, 0.004, 80), (100, 0.93, 0.8, 0.001, 40))
CELLS, MIN_V, MAX_V = 16, 2.6, 3.6


class Rig:
    def __init__(self, step_s: float, charging: ChargingSettings, habits: Habits = OBEDIENT, soc: float = 0.5) -> None:
        strings, packs = [], {}
        for number, (rated_ah, soh, resistance, _, most_a) in enumerate(PACKS):
            spec = PackSpec(
                chemistry="lfp",
                cells=CELLS,
                capacity_ah=rated_ah,
                soh=soh,
                resistance=resistance,
                soc=soc,
                balancer_a=0.5,
            )
            strings.append(Simulation(Scenario(pack=spec, steps=[Step(do="charge")], step_s=step_s, seed=number)))
            cell = CellSettings(capacity_ah=rated_ah, min_v=MIN_V, max_v=MAX_V)
            limits = LimitSettings(max_charge_a=most_a, max_discharge_a=most_a)
            packs[f"pack {number + 1}"] = pack = Pack(load_model("lfp"), CELLS, cell, limits)
            pack.cell_max_age_s = 2 * step_s
        self.strings, self.inverter = Parallel(strings, [row[3] for row in PACKS]), Inverter(300, habits)
        self.engines = [Engine(pack) for pack in packs.values()]
        self.bank = Bank(joined(list(packs.values()), (None, None), charging), packs)
        self._frames = InverterFrames(InverterSettings(channel="b", protocol="pylontech"))
        self.step_s, self.time_s, self.silent = step_s, 0.0, list[str | None]([None] * len(PACKS))

    def step(self, charging: bool) -> BankSnapshot:
        current_a = self.inverter.step(charging, self.strings.voltage_v, self.time_s, self.step_s)
        self.moments = self.strings.advance(current_a, self.silent)
        self.time_s += self.step_s
        snapshots = [engine.step(sample_of(moment)) for engine, moment in zip(self.engines, self.moments, strict=True)]
        snapshot = self.bank.step(self.time_s, snapshots)
        for frame in self._frames.frames(snapshot, self.time_s):
            self.inverter.hear(*frame, self.time_s)
        return snapshot


@dataclass(frozen=True)
class Outcome:
    cell_v: tuple[float, float]  # the lowest and the highest
    most_share: float  # of a pack's limit that it carried, but for the inverter's two steps after a pack came or went
    used: Floats  # each day's discharge, over the capacity of the packs that were connected
    stages: list[str | None]  # each that was entered
    states: list[str]  # of the pack that drops out, likewise


def cycle(days: int, step_s: float, day_h: float = 24.0, habits: Habits = OBEDIENT) -> Outcome:
    """The second pack drops out in the second day's charge, and is closed again next day, when it is level."""
    rig, steps = Rig(step_s, ChargingSettings(absorption_h=day_h / 12), habits), round(3600 * day_h / step_s)
    low_v, high_v, most_share, used, changed = 9.0, 0.0, 0.0, np.zeros(days), -9
    stages, states, on = list[str | None](), list[str](), rig.strings.connected
    for step in track(range(days * steps), "Simulating", console=Console(stderr=True)):
        charging, own_v = step % steps < steps / 2, rig.strings.strings[1].cells.voltage_v.sum()
        if step == steps + round(3600 / step_s) or (step > 2 * steps and not on[1] and own_v < rig.strings.voltage_v):
            on[1], changed = not on[1], step
        snapshot = rig.step(charging)
        for moment, row in zip(rig.moments, PACKS, strict=True):
            low_v, high_v = min(low_v, moment.cell_v.min()), max(high_v, moment.cell_v.max())
            most_share = max(most_share, abs(moment.true_current_a) / row[-1] * (step > changed + 2))
        whole_ah = sum(moment.true_capacity_ah for moment, there in zip(rig.moments, on, strict=True) if there)
        used[step // steps] += max(-rig.inverter.current_a, 0) * step_s / 3600 / whole_ah
        stages += [snapshot.stage] * (stages[-1:] != [snapshot.stage])
        states += [state] * (states[-1:] != [state]) if (state := snapshot.members[1].state) else []
    return Outcome((low_v, high_v), most_share, used, stages, states)


def main(days: int = 3, step_s: int = 10) -> None:
    found = cycle(days, step_s)
    shares = f"{100 * found.most_share:.0f} %", f"{100 * found.used.min():.1f} %"
    row = "{:.2f} to {:.2f}".format(*found.cell_v), *shares, len(found.stages) - 1, ", ".join(found.states)
    table(
        "Cells, V | Most of a pack's limit | Least capacity used in a day | Changes of stage | The second pack", [row]
    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
