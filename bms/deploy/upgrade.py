"""Going over to a new release. systemd/install runs this in that release's own environment."""

import shutil
import sys
from functools import partial
from pathlib import Path

from bms import DATA
from bms.deploy.host import FOLDERS, Folders, systemctl
from bms.deploy.restart import restart_gently, running_packs
from bms.errors import BmsError


def _switch(release: Path, folders: Folders) -> None:
    for unit in (DATA / "systemd").glob("*.service"):
        shutil.copyfile(unit, folders.units / unit.name)
    link = folders.program.with_suffix(".new")
    link.unlink(missing_ok=True)
    link.symlink_to(release)
    link.replace(folders.program)
    systemctl("daemon-reload")


def _add_examples(folders: Folders) -> None:
    folders.configs.mkdir(exist_ok=True)
    shutil.copyfile(DATA / "dbc" / "sim.dbc", folders.configs / "sim.dbc")
    if not (config := folders.configs / "sim.yaml").exists():
        config.write_text((DATA / "config" / "sim.yaml").read_text().replace("../dbc/", ""))


def _remove_others(release: Path, folders: Folders) -> None:
    """The earlier releases, and the code that was compiled for them."""
    installed_s = (release / "pyvenv.cfg").stat().st_mtime
    compiled = [folder for folder in folders.caches.glob("*/*") if folder.lstat().st_mtime < installed_s]
    for folder in (*compiled, *set(release.parent.iterdir()) - {release}):
        shutil.rmtree(folder, ignore_errors=True)


def upgrade(release: Path, folders: Folders) -> None:
    restart_gently(running_packs(), folders, once_all_can_start=partial(_switch, release, folders))
    _add_examples(folders)
    systemctl("try-restart", "bms-dashboard.service")  # but not the simulator, whose pack would fall silent
    # A pack that could not start under the last release, as when the system's Python has changed, gets another try.
    failed = systemctl("list-units", "bms@*.service", "--state=failed", "--plain", "--no-legend").splitlines()
    for line in failed:
        systemctl("start", "--no-block", line.split()[0])
    _remove_others(release, folders)


if __name__ == "__main__":
    try:
        upgrade(Path(sys.prefix), FOLDERS)
    except (BmsError, OSError) as error:
        sys.exit(f"bms: {error}")
