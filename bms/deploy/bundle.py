"""A configuration with every file that it names, as the service needs them: it cannot see a home folder."""

import re
from pathlib import Path

from bms.canbus.dbc import expand
from bms.config.profile import built_in_presets, built_in_profiles
from bms.core.section import beside
from bms.deploy.host import Folders
from bms.errors import InputError
from bms.files.modelfile import built_in_names
from bms.files.yamlfile import Document

_PUBLIC = ("can.dbc", "cell.model", *expand("{mqtt,mqtt_in}.tls.{ca_file,cert_file}"))
_NESTED = ("packs", "battery", "battery.profile", "like")  # files that name files in their turn
_SECRET = expand("{mqtt,mqtt_in}.{password_file,tls.key_file}")


def _is_built_in(key: str, value: str) -> bool:
    profiles = dict.fromkeys(_NESTED[1:], built_in_profiles() + built_in_presets())
    names = {"can.dbc": ["victron"], "cell.model": built_in_names()} | profiles
    return value.lower() in names.get(key, [])


def _read(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot read it ({error.strerror}). Check the path and its permissions.") from None


class Bundle:
    """`files` go into the folder of configurations, and `secrets` into systemd's store, each under its name."""

    def __init__(self, config: Path, name: str, folders: Folders) -> None:
        self._name, self._folders = name, folders
        self.subfolder = f"{name}.files"
        self.files: dict[str, bytes] = {}
        self.secrets: dict[str, bytes] = {}
        self._names: dict[Path, str] = {}  # in the subfolder, by where each came from
        self.files[f"{name}.yaml"] = self._rewritten(config, f"{self.subfolder}/")

    def _free_name(self, source: Path) -> str:
        """Two folders may each hold a file of one name."""
        if source not in self._names:
            name = re.sub(r"[^A-Za-z0-9_.-]", "_", source.name).removeprefix(f"bms.{self._name}.")
            self._names[source] = f"{len(self._names)}-{name}" if name in self._names.values() else name
        return self._names[source]

    def _rewritten(self, config: Path, to_subfolder: str) -> bytes:
        document = Document(config)

        def installed(key: str, value: str) -> str | None:
            if key not in (*_PUBLIC, *_SECRET, *_NESTED, "state.directory") or _is_built_in(key, value):
                return None
            source = beside(config.parent, Path(value)).resolve()
            if key == "state.directory":
                return self._require_own_state(document, source)
            if key in _SECRET:
                return self._add_secret(source)
            name = self._free_name(source)
            self.files[f"{self.subfolder}/{name}"] = self._rewritten(source, "./") if key in _NESTED else _read(source)
            return to_subfolder + name

        return document.rewritten(installed).encode()

    def _add_secret(self, source: Path) -> str:
        stored = source.parent == self._folders.credentials
        name = source.name if stored else f"bms.{self._name}.{self._free_name(source)}"
        self.secrets[name] = _read(source)
        return str(self._folders.credentials / name)

    def _require_own_state(self, document: Document, folder: Path) -> str | None:
        own = self._folders.states / self._name
        if not folder.is_relative_to(own.resolve()):
            problem = f"the service can write only in {own}. Remove this key, and copy any saved state there."
            raise document.error(("state", "directory"), problem)
        return None
