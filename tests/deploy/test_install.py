"""`bms install`, against folders of its own and an imitation of systemctl. tests/systemd-check uses the real one."""

import dataclasses
import os
import shutil

import pytest
from helpers import write_config

from bench.data import ROOT
from bms.config.bank import load_installation
from bms.deploy import host
from bms.files.modelfile import LIBRARY
from bms.service.daemon import Daemon

SYSTEMCTL = """#!/bin/sh
cd "$(dirname "$0")"
printf "%s\\n" "$*" >>asked
case "$*" in
*ActiveState*) cat state ;;
*StatusText*) echo "ok, 4/4 cells" ;;
"start bms@"* | reload*) [ ! -e refuses ] && echo active >state ;;
esac
"""


@pytest.fixture
def folders(tmp_path, monkeypatch):
    (root := tmp_path / "root").mkdir()
    folders = host.Folders(*(root / field.name for field in dataclasses.fields(host.Folders)))
    folders.units.mkdir()
    (folders.units / "bms@.service").touch()
    (root / "state").write_text("inactive")
    for name, script in (
        ("systemctl", SYSTEMCTL),
        ("journalctl", "#!/bin/sh\necho the cause"),
        ("ip", "#!/bin/sh\nexit 1"),
    ):
        (root / name).write_text(script)
        (root / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{root}:{os.environ['PATH']}")
    monkeypatch.setattr(host, "FOLDERS", folders)
    monkeypatch.setattr(host, "require_root", lambda: None)
    return folders


@pytest.fixture
def home(tmp_path):
    (home := tmp_path / "my home").mkdir()
    shutil.copy(ROOT / "dbc" / "sim.dbc", home / "päck.dbc")
    shutil.copy(LIBRARY / "nmc.yaml", home / "mine.yaml")
    (home / "password").write_text("secret\n")
    return home


def asked(folders):
    return (folders.units.parent / "asked").read_text().splitlines()


def test_a_pack_goes_in_with_every_file_that_it_names(bms, folders, home):
    can = {"interface": "socketcan", "channel": "can3", "bitrate": 250000, "dbc": [str(home / "päck.dbc")]}
    path = write_config(home, cell={"model": "mine.yaml"}, can=can, mqtt={"password_file": "password"})
    path.write_text(f"# my note\n{path.read_text()}", encoding="utf-16")
    assert "ok, 4/4 cells" in bms("install", path).out
    shutil.rmtree(home)
    config = Daemon(load_installation(installed := folders.configs / "test.yaml")).site.config
    assert installed.read_text().startswith("# my note")
    assert config.mqtt.password_file.read_text() == "secret\n"
    assert [file.stat().st_mode & 0o77 for file in (config.mqtt.password_file, folders.credentials)] == [0, 0]
    assert str(config.mqtt.password_file) in (folders.units / "bms@test.service.d" / "credentials.conf").read_text()
    assert (folders.configs / "can3.env").read_text() == "BITRATE=250000\n"
    assert {"enable bms-can@can3.service", "start bms@test.service", "enable bms@test.service"} <= set(asked(folders))


def test_a_link_with_can_fd_and_a_hyphen_and_another_broker_s_password(bms, folders, home):
    (path := home / "a.yaml").write_text("name: a\nbattery: meb\ncell: {capacity_ah: 100}\ncan: {channel: can-car}")
    folders.configs.mkdir()
    (folders.configs / "can-car.env").write_text("BITRATE=500000\n")
    assert bms("install", path).status == 0
    assert (folders.configs / "can-car.env").read_text() == "BITRATE=500000\nDATA_BITRATE=2000000\n"
    assert r"enable bms-can@can\x2dcar.service" in asked(folders)
    (folders.units.parent / "state").write_text("inactive")
    more = "battery: {profile: batmon-ha, device: a}\nmqtt_in: {host: localhost, password_file: password}"
    path.write_text(f"name: b\ncell: {{capacity_ah: 100}}\n{more}")
    assert bms("install", path).status == 0
    assert load_installation(folders.configs / "b.yaml").mqtt_in.password_file.parent == folders.credentials


def test_a_bank_goes_in_with_its_packs(bms, folders, tmp_path):
    assert bms("install", ROOT / "config" / "bank" / "house.yaml", "--name", "barn").status == 0
    left, right = Daemon(load_installation(folders.configs / "barn.yaml")).site.stations
    assert left.config.can.dbc[0].parent == folders.configs / "barn.files" and right.engine.pack.extremes_only


def test_a_change_is_reloaded_and_one_that_is_refused_is_undone(bms, folders, home):
    bms("install", write_config(home, tick_hz=5))
    first = (installed := folders.configs / "test.yaml").read_text()
    assert bms("install", write_config(home, tick_hz=4)).status == 0
    assert "reload bms@test.service" in asked(folders)
    assert (folders.configs / "test.previous" / "test.yaml").read_text() == first
    (folders.units.parent / "refuses").touch()
    screen = bms("install", write_config(home, tick_hz=3))
    assert screen.status == 1 and "the cause" in screen.err
    assert load_installation(installed).tick_hz == 4


@pytest.mark.parametrize(
    ("changes", "said"),
    [({"signals": {"current": "Amps"}}, "signals.current"), ({"state": {"directory": "kept"}}, "can write only in")],
)
def test_a_wrong_pack_changes_nothing(bms, folders, home, changes, said):
    screen = bms("install", write_config(home, **changes))
    assert screen.status == 2 and said in screen.err and str(home) in screen.err
    assert not folders.configs.exists()
