"""The comparison of the cells, on stretches of twenty minutes from real packs."""

from collections.abc import Iterator

from bench.data import DATA, block, read, select, table
from bms.core.engine import Engine
from bms.core.health.deviations import CAUSES
from bms.core.settings import CellSettings, Pack
from bms.core.snapshot import Snapshot
from bms.files.modelfile import load_model

PACKS = {
    "The home battery": ("field/eve_home/pack_8s2p_560ah", "lfp", 560),
    "A 90 Ah LFP pack": ("real/diy_4s", "lfp", 90),
    "The first road car": ("cells/ev_field/car2", "nmc", 150),
    "The second road car": ("cells/ev_field/car3", "nmc", 150),
}
STRETCH_S = 1200


def verdicts(name: str, model: str, rated_ah: float, stretches: int = 100) -> Iterator[Snapshot]:
    columns = read(DATA / f"{name}.csv.gz")
    time_s = columns["time_s"]
    for start_s in time_s[:: len(time_s) // stretches]:
        rows = block(select(columns, (time_s >= start_s) & (time_s < start_s + STRETCH_S)))
        engine = Engine(Pack(load_model(model), rows.cell_v.shape[1], CellSettings(capacity_ah=rated_ah)))
        engine.run(rows)
        yield engine.finish()


def named_cells(last: Snapshot) -> set[int | None]:
    return {finding.cell for finding in last.findings if finding.cause in CAUSES}


def main() -> None:
    rows = []
    for title, pack in PACKS.items():
        found = list(verdicts(*pack))
        checked = (sum(cause in last.health.checked for last in found) for cause in CAUSES)
        named = [named_cells(last) for last in found]
        rows.append([title, len(found), *checked, sum(map(bool, named)), len(set().union(*named))])
    table("Pack | Stretches | Voltages checked | Resistances checked | With a cell named | Different cells named", rows)
