"""The engine, one sample at a time."""

import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bms import MAX_CELLS
from bms.api.estimate import Estimate
from bms.api.pack import Pack
from bms.api.warnings import collected_warnings
from bms.core.engine import Engine
from bms.core.numeric import Floats
from bms.core.sample import CURRENT_A, PACK_COLUMNS, TIME_S, Block
from bms.errors import InputError
from bms.files.replacing import replacing
from bms.service.warmup import warm_loop, warm_tick
from bms.state import envelope
from bms.state.store import Store

NAME = "estimator"  # in its saved state
_SAVED_FIELDS = ("capacity_ah", "min_v", "max_v", "cell_count", "balancing", "modules")


class Estimator:
    """It follows a pack of so many cells in series, as `replay` does."""

    def __init__(self, pack: Pack, cell_count: int | None = None) -> None:
        count = cell_count or pack.cell_count
        if not (isinstance(count, int | np.integer) and 1 <= count <= MAX_CELLS):
            raise InputError(f"cell_count: give the number of cells in series, from 1 to {MAX_CELLS}.")
        self.pack, self.cell_count = pack, int(count)
        with collected_warnings():
            settings = pack.for_engine(self.cell_count)
        warm_tick(settings.model, decoding=False)
        warm_loop(settings.model)
        self._engine = Engine(settings)
        none = np.empty((1, 0))
        self._row = Block(np.full((1, PACK_COLUMNS), np.nan), np.empty((1, count)), none, np.empty((1, 1)), none, True)

    def step(
        self,
        time_s: float,
        current_a: float | None,
        cell_v: Sequence[float | None] | Floats,
        temperature_c: float | Sequence[float] | None = None,
    ) -> Estimate:
        """The current is the mean since the last step, and is positive when charging. Unknown is None or NaN."""
        row = self._row
        try:
            row.pack[0, TIME_S], row.pack[0, CURRENT_A] = time_s, current_a
            voltages, temperatures = np.asarray(cell_v, float), np.asarray(temperature_c, float)
        except (TypeError, ValueError) as error:
            raise InputError(f"Give the time, the current and every reading as numbers: {error}") from None
        if voltages.size != self.cell_count:
            raise InputError(f"cell_v has {voltages.size} voltages, and the pack has {self.cell_count} cells.")
        if temperatures.size != row.probes_c.size:
            self._row = row = row._replace(probes_c=np.empty((1, temperatures.size)))
        row.cell_v[0], row.probes_c[0] = voltages.ravel(), temperatures.ravel()
        if not math.isfinite(now_s := row.pack.item(0, TIME_S)) or now_s < self._engine.time_s:
            raise InputError(f"time_s is {now_s:g}, after {self._engine.time_s:g}. Give times that never fall.")
        return Estimate(self._engine.moment(self._engine.run(row).events))

    def save(self, path: str | os.PathLike[str]) -> None:
        """All that it has learnt, and the pack, in one file."""
        state = Store(Path(path).parent, NAME).capture(self._engine)
        model = self.pack.model
        described: dict[str, Any] = {name: getattr(self.pack, name) for name in _SAVED_FIELDS}
        described["model"] = str(Path(model).resolve() if Path(model).is_file() else model)
        state.header["pack"] = str(self.pack.description.path.resolve()) if self.pack.description else described
        with replacing(Path(path)) as file:
            file.buffer.write(envelope.to_bytes(state))  # type: ignore[attr-defined]

    @classmethod
    def load(cls, path: str | os.PathLike[str], pack: Pack | None = None) -> "Estimator":
        """A new estimator, which goes on from the last step that was saved. Give the pack only if it has changed."""
        path = Path(path)
        try:
            state = envelope.from_bytes(path.read_bytes())
        except OSError as error:
            raise InputError(f"{path}: cannot read it ({error.strerror}). Check the path.") from None
        except envelope.DamagedError as error:
            raise InputError(f"{path}: this is no saved estimator, as {error}. Put back a copy.") from None
        if not (described := pack or state.header.get("pack")):
            raise InputError(f"{path}: this state does not describe its pack. Give that too.")
        if not isinstance(described, Pack):
            described = Pack.from_yaml(described) if isinstance(described, str) else Pack(**described)
        estimator = cls(described, state.header["cell_count"])
        store = Store(path.parent, state.header["name"])
        store.adopt(store.checked(path, state, estimator._engine), estimator._engine)
        return estimator
