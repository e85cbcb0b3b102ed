"""Cell models on disk, and the built-in ones."""

import os
from functools import cache
from pathlib import Path
from typing import IO

import yaml

import bms.core.cell
from bms.core.cell.family import Family, Make
from bms.core.cell.model import FORMAT, CellModel
from bms.core.settings import AlarmSettings, CellSettings, LimitSettings, Pack
from bms.errors import InputError, nearest
from bms.files.yamlfile import Document

LIBRARY = Path(bms.core.cell.__file__).parent / "library"


def built_in_names() -> list[str]:
    return sorted(path.stem for path in LIBRARY.glob("*.yaml"))


def load_model(name: str | Path, folder: Path = Path()) -> CellModel:
    """A built-in model by its name, or a model file by its path from `folder`."""
    built_in = str(name).lower() in built_in_names()
    path = LIBRARY / f"{str(name).lower()}.yaml" if built_in else folder / Path(name).expanduser()
    if not os.path.exists(path):  # noqa: PTH110  # pathlib raises on a closed folder
        raise InputError(
            f"{path}: no such model file, nor a built-in model called {name}. {nearest(str(name), built_in_names())}"
        )
    document = Document(path)
    version = str(document.data.get("format"))
    if not version.isdecimal():
        raise document.error(("format",), "this is not a cell model. Make one with `bms fit`.")
    if float(version) > FORMAT:
        raise document.error(("format",), f"format {version} is newer than this bms reads ({FORMAT}). Upgrade bms.")
    if "properties" not in document.data and "chemistry" in document.data:  # as in formats 1 and 2
        chemistry = document.data["chemistry"] = str(document.data["chemistry"]).strip().lower()
        if chemistry not in built_in_names():
            problem = (
                f"no built-in model has this chemistry, so add its `properties`. {nearest(chemistry, built_in_names())}"
            )
            raise document.error(("chemistry",), problem)
        document.data["properties"] = Document(LIBRARY / f"{chemistry}.yaml").data["properties"]
    return document.parse(CellModel)


@cache
def library() -> tuple[CellModel, ...]:
    return tuple(load_model(name) for name in built_in_names())


@cache
def oxide_makes() -> tuple[Make, ...]:
    return Document(LIBRARY / "families" / "oxides.yaml").parse(Family).makes


def new_pack(
    model: CellModel,
    cell_count: int,
    cell: CellSettings | None = None,
    limits: LimitSettings | None = None,
    alarms: AlarmSettings | None = None,
) -> Pack:
    """With the built-in models, against which its chemistry is checked, and the makes by which its curve is read."""
    pack = Pack(model, cell_count, cell, limits, alarms)
    pack.library, pack.oxide_makes = library, oxide_makes
    return pack


def write_model(model: CellModel, file: IO[str]) -> None:
    data = model.model_dump(mode="json", exclude_none=True) | {"format": FORMAT}
    yaml.safe_dump(data, file, sort_keys=False, default_flow_style=None, width=120, allow_unicode=True)
