"""bms install"""

import re
from pathlib import Path
from typing import Annotated

import typer

from bms.errors import InputError


def install(
    config: Annotated[Path, typer.Argument(help="The configuration of a pack, or of a bank.")],
    name: Annotated[str | None, typer.Option(help="Of the service, bms@NAME, if not the pack's own.")] = None,
) -> None:
    """Check a pack, copy it and its files into /etc/bms, and start it as a service. Run it again after a change."""
    from bms.config.bank import load_installation
    from bms.deploy import host
    from bms.deploy.pack import install_pack
    from bms.service.daemon import Daemon

    if name is not None and not re.fullmatch(r"\w[\w-]{0,63}", name, re.ASCII):
        raise InputError(f"--name {name}: use up to 64 ASCII letters, digits, _ and -.")
    site = Daemon(load_installation(config)).site  # this checks all that a start does, and opens nothing
    host.require_root()
    name = name or site.config.id.lstrip("-")
    status = install_pack(config, name, [link.settings for link in site.links], host.FOLDERS)
    print(f"bms@{name} is running, and will start at boot. Its status is: {status}")
    if "ok," not in status:
        print(f"It has no estimate yet. To see what it reads: bms check --config {config}")
