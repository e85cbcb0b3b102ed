"""What a user says of a pack."""

import logging
import os
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path

from pydantic import ValidationError

from bms.api.warnings import collected_warnings
from bms.config.file import Cell, Description, load_description
from bms.core import settings
from bms.core.sample import GAP_S
from bms.errors import InputError
from bms.files.modelfile import load_model, new_pack

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Pack:
    """A built-in model such as "lfp" or "nmc", or a model's file; the rating; and each cell's cut-offs."""

    model: str | os.PathLike[str]
    capacity_ah: float | None = None
    _: KW_ONLY
    min_v: float | None = None
    max_v: float | None = None
    cell_count: int | None = None  # in series, for readings that do not show it
    balancing: settings.Balancing = "none"
    modules: int | Sequence[int] = ()  # the cells in each
    description: Description | None = field(default=None, init=False, repr=False, compare=False)  # of its file

    def __post_init__(self) -> None:
        with collected_warnings():
            made = self.for_engine(1)
        if made.min_v + settings.LEAST_RANGE_V > made.max_v:
            raise InputError(f"min_v ({made.min_v:g}) must be well below max_v ({made.max_v:g}).")

    @classmethod
    def from_yaml(cls, path: str | os.PathLike[str]) -> "Pack":
        """From a configuration file, with all its settings."""
        description = load_description(Path(path))
        cell = description.cell
        own_file = description.path.parent / Path(cell.model).expanduser()
        fields = {
            "model": own_file if own_file.is_file() else cell.model,
            "capacity_ah": cell.capacity_ah,
            "min_v": cell.min_v,
            "max_v": cell.max_v,
            "cell_count": cell.count,
            "balancing": cell.balancing,
            "modules": tuple(cell.modules),
            "description": description,
        }
        pack = cls.__new__(cls)
        vars(pack).update(fields)  # the file's own checks can name the line of a mistake
        pack.__post_init__()
        return pack

    def _cell(self) -> Cell:
        given = {name: getattr(self, name) for name in ("capacity_ah", "min_v", "max_v", "balancing", "modules")}
        try:
            return Cell(model="given", count=self.cell_count, **given)
        except ValidationError as error:
            first = error.errors()[0]
            name = str(first["loc"][0]).replace("count", "cell_count")
            raise InputError(
                f"{name} (--{name.replace('_', '-')}) cannot be {first['input']!r}. {first['msg']}."
            ) from None

    def for_engine(self, voltages: int) -> settings.Pack:
        """Where each row has so many voltages, and perhaps no temperature."""
        if not self.description:
            return new_pack(load_model(Path(self.model)), voltages, self._cell())
        return Description.pack(self.description, [GAP_S] * voltages)

    def warn_if_unrated(self, made: settings.Pack) -> None:
        if made.model.generic and not self.capacity_ah:
            log.warning(
                "Taking the cells to be of %g Ah, as the model's are. If not, give --capacity-ah", made.rated_ah
            )
