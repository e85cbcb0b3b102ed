"""A pack at one instant."""

from dataclasses import replace
from functools import cached_property
from typing import Any

from bms.core.findings import of_a_recording, ranked
from bms.core.moment import Moment
from bms.core.snapshot import Snapshot
from bms.errors import nearest
from bms.outputs.fields import HEADLINE, Payload, whole_payload


class Fields(dict[str, Any]):
    """A dictionary whose keys are attributes too."""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(f"There is no field {name}. {nearest(name, self)}")
        return self[name]


def _with_attributes(value: Any) -> Any:
    if isinstance(value, dict):
        return Fields({key: _with_attributes(item) for key, item in value.items()})
    return [_with_attributes(item) for item in value] if isinstance(value, list) else value


class Estimate:
    """Its attributes are the fields of `bms replay --json`, such as soc_pct and capacity_ah. Unknown is None."""

    def __init__(self, snapshot: Snapshot | Moment, more: Payload | None = None) -> None:
        self._snapshot, self._more = snapshot, more or {}

    @cached_property
    def snapshot(self) -> Snapshot:
        """The engine's own, whose names may change between releases."""
        snapshot = self._snapshot.snapshot() if isinstance(self._snapshot, Moment) else self._snapshot
        doubts = of_a_recording(snapshot.too_large_share, snapshot.out_of_range_share)
        return replace(snapshot, findings=ranked(snapshot.findings + doubts))

    def as_dict(self) -> Payload:
        return whole_payload(self.snapshot) | self._more

    @cached_property
    def _fields(self) -> Fields:
        return Fields(_with_attributes(self.as_dict()))

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if name in HEADLINE and isinstance(self._snapshot, Moment):  # these need not wait for all the others
            return HEADLINE[name](self._snapshot.headline())
        return getattr(self._fields, name)

    def __dir__(self) -> list[str]:
        return ["as_dict", *self._fields]

    def __repr__(self) -> str:
        shown = ("status", "soc_pct", "soc_sigma_pct", "capacity_ah", "capacity_sigma_ah", "soh_pct")
        return f"Estimate({', '.join(f'{name}={self._fields[name]!r}' for name in shown)}, ...)"
