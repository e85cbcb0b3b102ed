"""YAML into a pydantic model, with errors that give the line, the key and the nearest valid names."""

import json
import logging
import re
import types
import typing
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import yaml
from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from bms.errors import InputError, nearest
from bms.files.text import is_code_page, read_text

MAX_MB = 2
MAX_NODES = 300_000  # aliases can make a small file huge
MAX_DEPTH = 20
_MAY_HOLD_A_PASSWORD = re.compile("[:@]")  # as in USER:PASSWORD@HOST

log = logging.getLogger(__name__)

Model = TypeVar("Model", bound=BaseModel)
Place = tuple[str | int, ...]


def _file_text(path: Path) -> str:
    text = read_text(path, MAX_MB).replace("\N{NO-BREAK SPACE}", " ").rstrip("\x1a")
    if is_code_page(path):
        log.warning("%s is not UTF-8, and was read as Windows-1252. If names come out wrong, save it as UTF-8", path)
    return text


class Document:
    """A YAML file whose scalars stay text until a field gives them a type: `name: 007` and `name: no` survive."""

    def __init__(self, path: Path, text: str | None = None) -> None:
        """With `text`, the file is not read, and need not be there."""
        self.path = path
        self._lines: dict[Place, int] = {}
        text = _file_text(path) if text is None else text
        indent = "Indent with spaces alone, not tabs" if re.search(r"(?m)^ *\t", text) else "Check the indentation"
        text = re.sub(r"(?m)^[ \t]+", lambda blanks: blanks[0].expandtabs(4), text).replace("\t", " ")
        try:
            self._check_depth(text)
            root = yaml.compose(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader))
        except yaml.YAMLError as error:
            mark = getattr(error, "problem_mark", None)
            raise InputError(
                f"{path}{f', line {mark.line + 1}' if mark else ''}: not valid YAML "
                f"({getattr(error, 'problem', None) or error}). {indent}, "
                "and put quotes around text that holds * { } [ ] : or #."
            ) from None
        if not isinstance(root, yaml.MappingNode):
            raise InputError(f"{path}, line 1: expected `key: value` lines. Check that this is the right file.")
        self._text = text
        self._scalars: list[tuple[Place, yaml.Node]] = []
        self.data: dict[str, Any] = self._plain(root, ())

    def _check_depth(self, text: str) -> None:
        depth = 0
        for event in yaml.parse(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader)):
            depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
            if depth > MAX_DEPTH:
                raise InputError(f"{self.path}: nested more than {MAX_DEPTH} deep. Check that it is the right file.")

    def _plain(self, node: yaml.Node, place: Place) -> Any:
        self._lines.setdefault(place, node.start_mark.line + 1)
        if len(self._lines) > MAX_NODES or len(place) > MAX_DEPTH:
            raise InputError(f"{self.path}: its aliases expand past the limit of {MAX_NODES:,} values. Remove them.")
        if isinstance(node, yaml.SequenceNode):
            return [self._plain(item, (*place, index)) for index, item in enumerate(node.value)]
        if not isinstance(node, yaml.MappingNode):
            if node.tag.endswith(":null"):
                return None
            self._scalars.append((place, node))
            return node.value
        merged, own = {}, {}
        for key_node, value in node.value:
            key = str(key_node.value).strip().lower()
            self._lines[(*place, key)] = key_node.start_mark.line + 1
            if key in own:
                raise self.error((*place, key), "this key is given twice. Keep one.")
            item = self._plain(value, (*place, key))
            if key == "<<" and isinstance(item, dict):
                merged = item
            else:
                own[key] = item
        return merged | own

    def rewritten(self, change: Callable[[str, str], str | None]) -> str:
        """The text, comments and all, with each value replaced for which `change(key, value)` gives another."""
        line_starts = [0, *(end.end() for end in re.finditer("[\n\x85\u2028\u2029]", self._text))]
        changes = {}
        for place, node in self._scalars:
            key = ".".join(part for part in place if isinstance(part, str) and part != "<<")
            if (value := change(key, node.value.strip())) is not None:
                start, end = (line_starts[mark.line] + mark.column for mark in (node.start_mark, node.end_mark))
                anchor = re.match(r"&\S+\s+", self._text[start:end])
                changes[start + (anchor.end() if anchor else 0), end] = json.dumps(value, ensure_ascii=False)
        text = self._text
        for (start, end), value in sorted(changes.items(), reverse=True):
            text = text[:start] + value + "\n" * (text[end - 1] == "\n") + text[end:]
        return text

    def has(self, place: Place) -> bool:
        """Whether the file itself gives that key."""
        return place in self._lines

    def error(self, place: Place, problem: str) -> InputError:
        written: Place = ()
        for part in place:  # one item may stand for a list of one
            written += (part,) * (isinstance(part, str) or (*written, part) in self._lines)
        place = written
        line = next(self._lines[place[:n]] for n in range(len(place), -1, -1) if place[:n] in self._lines)
        key = ".".join(str(part + 1 if isinstance(part, int) else part) for part in place)
        return InputError(f"{self.path}, line {line}{f', {key}' if key else ''}: {problem}")

    def parse(self, model: type[Model]) -> Model:
        try:
            return model.model_validate(self.data, context={"folder": self.path.parent})
        except ValidationError as failure:
            # A misspelt key also shows as a missing one; the misspelling is the cause.
            first = min(failure.errors(), key=lambda error: error["type"] != "extra_forbidden")
            raise self.error(first["loc"], _explain(first, model)) from None


def _explain(error: ErrorDetails, model: type[BaseModel]) -> str:
    if error["type"] == "extra_forbidden":
        return f"unknown key. {nearest(str(error['loc'][-1]), _keys(model, error['loc'][:-1]))}"
    if error["type"] == "missing":
        return "this key is required. Add it."
    if error["type"] == "model_type":
        return f"expected `key: value` entries here. {nearest('', _keys(model, error['loc']))}"
    message = error["msg"].removeprefix("Value error, ").replace("Input should", "it should").rstrip(".")
    given = error["input"]
    if not isinstance(given, str) or _MAY_HOLD_A_PASSWORD.search(given):
        return f"{message}."
    return f"{message} (got {given[:60]!r})."


def _keys(kind: Any, place: Place) -> list[str]:
    """The keys that a model allows at a place."""
    if isinstance(kind, types.GenericAlias) or typing.get_args(kind):
        return [key for inner in typing.get_args(kind) for key in _keys(inner, place)]
    if not (isinstance(kind, type) and issubclass(kind, BaseModel)):
        return []
    names = [part for part in place if isinstance(part, str)]
    if not names:
        return list(kind.model_fields)
    field = kind.model_fields.get(names[0])
    return _keys(field.annotation, tuple(names[1:])) if field else []
