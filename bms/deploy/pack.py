"""Installing a pack, or a bank, as a service: checking it, copying its files, and starting it."""

import json
import re
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from bms.config.file import Bus
from bms.deploy.bundle import Bundle
from bms.deploy.host import Folders, SystemctlError, is_running, last_words, output_of, systemctl, unit_property
from bms.deploy.restart import restart_gently
from bms.errors import BmsError, InputError

USUAL_DATA_BITRATE = 2_000_000
FD_MTU = 72  # of a link that takes CAN FD
FIRST_STATUS_S = 15.0  # how long to wait for the pack's first estimate


def _write(path: Path, data: bytes, mode: int) -> None:
    for folder in reversed(path.parents[:2]):
        if not folder.exists():
            folder.mkdir()
            folder.chmod(0o700 if mode == 0o600 else 0o755)
    draft = path.with_name(f".{path.name}.part")
    draft.touch(0o600)
    draft.write_bytes(data)
    draft.chmod(mode)
    draft.replace(path)


@contextmanager
def _replaced(files: dict[Path, tuple[bytes, int]]) -> Iterator[dict[Path, bytes | None]]:
    """Writes each with its mode, and yields what those that changed held. If the block raises, they are put back."""
    before = {path: path.read_bytes() if path.exists() else None for path in files}
    changed = {path: held for path, held in before.items() if held != files[path][0]}
    try:
        for path in changed:
            _write(path, *files[path])
        yield changed
    except BaseException:
        for path, held in changed.items():
            if held is None:
                path.unlink(missing_ok=True)
            else:
                _write(path, held, files[path][1])
        raise


def _escaped(link: str) -> str:
    """As `systemd-escape` has it, for the unit must name the link's device."""
    return re.sub(r"[^A-Za-z0-9:_.]|^\.", lambda mark: "".join(f"\\x{byte:02x}" for byte in mark[0].encode()), link)


def _note_bit_rates(bus: Bus, folders: Folders) -> None:
    """Adds those that the link's file lacks."""
    path = folders.configs / f"{bus.channel}.env"
    lines = path.read_text().splitlines() if path.exists() else []
    rates = {"BITRATE": bus.bitrate, "DATA_BITRATE": bus.data_bitrate or bus.fd * USUAL_DATA_BITRATE}
    new = {key: rate for key, rate in rates.items() if rate and not any(line.startswith(f"{key}=") for line in lines)}
    if new:
        _write(path, "\n".join([*lines, *(f"{key}={rate}" for key, rate in new.items()), ""]).encode(), 0o644)


def _bring_up(bus: Bus, folders: Folders) -> None:
    """A link that is up is left as it is, unless it lacks CAN FD: setting it again would interrupt it."""
    found = json.loads(output_of("ip", "-json", "-details", "link", "show", "dev", bus.channel) or "[{}]")[0]
    kind = found.get("linkinfo", {}).get("info_kind") or ("vcan" if bus.channel.startswith("vcan") else "can")
    unit = f"bms-vcan@{bus.channel}.service" if kind == "vcan" else f"bms-can@{_escaped(bus.channel)}.service"
    is_up = "UP" in found.get("flags", [])
    is_ours = not is_up or unit_property(unit, "UnitFileState") == "enabled"
    lacks_fd = bus.fd and kind == "can" and found.get("mtu") != FD_MTU
    if kind == "can" and (is_ours or lacks_fd):
        _note_bit_rates(bus, folders)
    if is_up:
        if lacks_fd and is_ours:
            systemctl("restart", unit)
        elif lacks_fd:
            print(f"{bus.channel} is up without CAN FD, which this battery needs. Run: systemctl enable --now '{unit}'")
        elif not is_ours:
            print(f"{bus.channel} is up. If nothing else brings it up at boot, run: systemctl enable '{unit}'")
        return
    systemctl("enable", unit)
    if found or kind == "vcan":
        systemctl("start", unit)
    else:
        print(f"{bus.channel} is not there. It will be brought up when its adapter is plugged in.")


def _start(name: str, folders: Folders, new_credentials: bool) -> None:
    unit, began_s = f"bms@{name}.service", time.time()
    running = is_running(unit)
    try:
        if running and new_credentials:  # systemd hands those over only at a start
            restart_gently([name], folders, once_all_can_start=lambda: None)
        elif running:
            systemctl("reload", unit)
        else:
            print(f"Starting {unit}.", flush=True)
            systemctl("start", unit)
    except SystemctlError:
        cause = last_words(unit, began_s)
        if not running:
            systemctl("stop", unit)
        raise BmsError(f"{unit} did not take this configuration, so nothing is changed.\n{cause}") from None
    systemctl("enable", unit)


def _status(unit: str) -> str:
    end_s = time.monotonic() + FIRST_STATUS_S
    while "ok," not in (status := unit_property(unit, "StatusText")) and time.monotonic() < end_s:
        time.sleep(0.5)
    return status


def install_pack(config: Path, name: str, buses: list[Bus], folders: Folders) -> str:
    """Returns the service's status. If it cannot start, or refuses the reload, the earlier files are put back."""
    if not (folders.units / "bms@.service").exists():
        raise InputError("The service is not installed yet. In a clone of bms, first run: sudo systemd/install")
    bundle = Bundle(config, name, folders)
    files = {folders.configs / file: (data, 0o644) for file, data in bundle.files.items()}
    secrets = {folders.credentials / file: (data, 0o600) for file, data in bundle.secrets.items()}
    drop_in = folders.units / f"bms@{name}.service.d" / "credentials.conf"
    if secrets or drop_in.exists():
        lines = ["[Service]", *(f"LoadCredential={path.name}:{path}" for path in secrets), ""]
        secrets[drop_in] = "\n".join(lines).encode(), 0o644
    try:
        with _replaced(files | secrets) as changed:
            systemctl("daemon-reload")
            for bus in buses:
                if bus.interface == "socketcan":
                    _bring_up(bus, folders)
            _start(name, folders, new_credentials=bool(changed.keys() & secrets.keys()))
    except OSError as error:
        raise BmsError(f"{error.filename}: cannot write it ({error.strerror}). Check the free space.") from None
    with suppress(OSError):
        _keep_previous(name, {path: held for path, held in changed.items() if held and path in files}, folders)
    return _status(f"bms@{name}.service")


def _keep_previous(name: str, replaced: dict[Path, bytes], folders: Folders) -> None:
    """The installed files may have been edited by hand."""
    if replaced:
        shutil.rmtree(previous := folders.configs / f"{name}.previous", ignore_errors=True)
        for path, held in replaced.items():
            _write(previous / path.relative_to(folders.configs), held, 0o644)
        print(f"The files that this replaced are in {previous}.")
