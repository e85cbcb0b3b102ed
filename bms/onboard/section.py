"""YAML with comments, for a draft of a configuration."""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any


@dataclass
class Section:
    """Keys of the draft, each with an optional comment."""

    values: dict[str, Any] = field(default_factory=dict)
    comments: dict[str, str] = field(default_factory=dict)

    def put(self, key: str, value: Any, comment: str = "") -> None:
        self.values[key], self.comments[key] = value, comment

    def section(self, key: str) -> "Section":
        """The one under that key, which is made if there is none."""
        if key not in self.values:
            self.put(key, Section())
        found: Section = self.values[key]
        return found

    def data(self) -> dict[str, Any]:
        def plain(value: Any) -> Any:
            if isinstance(value, list):
                return [plain(item) for item in value]
            return value.data() if isinstance(value, Section) else value

        return {key: plain(value) for key, value in self.values.items()}

    def lines(self) -> Iterator[str]:
        def scalar(value: Any) -> str:
            plain = isinstance(value, str) and re.fullmatch(r"[A-Za-z_/][\w./-]*", value) and value.lower() != "null"
            return value if plain else json.dumps(value, ensure_ascii=False)

        def items(values: list[Any]) -> Iterator[str]:
            for item in values:
                first, *rest = item.lines() if isinstance(item, Section) else [scalar(item)]
                yield f"- {first}"
                yield from (f"  {line}" for line in rest)

        for key, value in self.values.items():
            comment = f"  # {self.comments[key]}" if self.comments[key] else ""
            value = value[0] if isinstance(value, list) and len(value) == 1 else value
            if isinstance(value, Section | list):
                yield f"{key}:{comment}"
                inner = value.lines() if isinstance(value, Section) else items(value)
                yield from (f"  {line}" for line in inner)
            else:
                yield f"{key}: {scalar(value)}{comment}"
