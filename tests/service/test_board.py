"""A small board: little memory, and a root that cannot be written."""

import json
import os
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import wait_for

from bench.board import COLD_MB, RUNNING_MB, cold_start, memory_cap
from bench.live import mqtt_pack, mqtt_readings
from bms.core import compilecache

REFUSING = """
import os, subprocess
from numba.core import event
from bms.cli.main import main

class Refusal(event.Listener):
    def on_start(self, _): os._exit(9)
    def on_end(self, _): pass

event.register("numba:compile", Refusal())
subprocess.Popen.__init__ = lambda *_, **__: os._exit(8)
main()
"""
READ_ONLY = """
mount --bind "$1" "$1"
findmnt --list --noheadings --output TARGET | grep -Fxv "$1" | while read -r place; do
    mount -o remount,bind,ro "$place" 2>/dev/null
done
touch "$2" 2>/dev/null && exit 7
"""


def test_a_cold_start_on_one_core_and_then_the_running_daemon(config, tmp_path):
    """The cap is the kernel's where we may set one. The peak is measured either way."""
    with memory_cap(COLD_MB) as enter:
        found = cold_start(config(cells=96), tmp_path / "cache", enter)
    assert found.peak_mb < COLD_MB
    assert found.running_mb < RUNNING_MB


def test_a_start_from_a_read_only_cache_compiles_nothing(bms, broker, tmp_path):
    if subprocess.run(["unshare", "-rm", "true"], capture_output=True).returncode:
        pytest.skip("this system gives no mount namespace")
    assert "The cache is complete" in bms("compile").out
    (state := tmp_path / "writable").mkdir()
    settings = mqtt_pack("test", 4) | {"mqtt": broker.settings(), "state": {"directory": str(state)}}
    (path := tmp_path / "pack.yaml").write_text(json.dumps(settings))
    client = broker.listen()

    def has_an_soc():
        for topic, value in mqtt_readings("test", -5.0, [3.3] * 4):
            client.publish(topic, value)
        return any(state["soc_pct"] for state in client.heard["bms/test/state"])

    script = READ_ONLY + "exec " + shlex.join([sys.executable, "-c", REFUSING, "run", "--config", str(path)])
    command = ["unshare", "-rm", "sh", "-c", script, "sh", state, compilecache.FOLDER / "trial"]
    with subprocess.Popen(command) as running:
        try:
            wait_for(lambda: running.poll() is not None or has_an_soc(), 200)
        finally:
            running.terminate()
    assert running.returncode == 0
    assert (state / "state.bin").exists()


def test_compiling_with_no_folder_to_write_says_so(tmp_path):
    (tmp_path / "file").touch()
    environment = os.environ | {"NUMBA_CACHE_DIR": str(Path(tmp_path, "file", "cache"))}
    done = subprocess.run([sys.executable, "-m", "bms", "compile"], env=environment, capture_output=True, text=True)
    assert done.returncode and "Set NUMBA_CACHE_DIR" in done.stderr and "Traceback" not in done.stderr


def test_the_daemon_leaves_the_large_libraries_unloaded():
    script = "import sys, bms.cli.main, bms.service.daemon; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert "can" in loaded and not {"asammdf", "pandas", "scipy.linalg", "matplotlib"} & set(loaded)
