"""The base of every section of a YAML file."""

import re
from pathlib import Path
from typing import Annotated, Any, Literal, get_args, get_origin

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationInfo, model_validator


class Section(BaseModel):
    """Unknown keys are errors. A key left empty takes its default. Choices ignore case; 3,65 reads as 3.65."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, str_strip_whitespace=True, defer_build=True
    )

    @model_validator(mode="before")
    @classmethod
    def _as_typed(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            return data
        clean = {}
        for key, value in data.items():
            field = cls.model_fields.get(key)
            if field and value is None:
                continue
            if field and isinstance(value, str):
                kinds = (field.annotation, *get_args(field.annotation))
                if any(get_origin(kind) is Literal for kind in kinds):
                    value = value.strip().lower()
                elif any(float in (kind, *get_args(kind)) for kind in kinds):
                    value = _number(value.strip())
                elif any(int in (kind, *get_args(kind)) for kind in kinds) and value.lower().startswith("0x"):
                    value = hexadecimal(value)
            clean[key] = value
        return clean


def _number(text: str) -> str:
    if re.fullmatch(r"-?[1-9]\d{0,2},\d{3}", text):
        raise ValueError(f"{text} could be {text.replace(',', '.')} or {text.replace(',', '')}; write one of those")
    return text.replace(",", ".") if re.fullmatch(r"-?\d+,\d+", text) else text


def hexadecimal(text: str) -> int | str:
    return int(text, 16) if re.fullmatch(r"0[xX][0-9a-fA-F]+", text) else text


def beside(folder: Path, path: Path) -> Path:
    """A path as a file in that folder gives it."""
    return folder / Path(str(path).replace("\\", "/")).expanduser()


def _beside_file(path: Path, info: ValidationInfo) -> Path:
    return beside((info.context or {}).get("folder", Path()), path)


def listed(value: Any) -> Any:
    """Lets one item stand for a list of one."""
    return value if isinstance(value, list | tuple) else [value]


def switch(value: Any) -> Any:
    """For a section: `on` asks for it with its defaults, and `off` does without it."""
    words: dict[str, Any] = {"true": {}, "yes": {}, "on": {}, "false": None, "no": None, "off": None}
    return words.get(str(value).lower(), value)


MOST_CHARACTERS = 200  # design: of a name or a pattern
Text = Annotated[str, Field(min_length=1, max_length=MOST_CHARACTERS)]
Positive = Annotated[float, Field(gt=0)]
RelativePath = Annotated[Path, AfterValidator(_beside_file)]
