"""The compiled functions, beside their peers and the last release."""

import re
import subprocess
import sys
import timeit
from collections.abc import Callable, Iterator
from itertools import islice
from pathlib import Path

import numpy as np
from dtaidistance import dtw as peer_dtw
from filterpy.kalman import ExtendedKalmanFilter

import bms
from bench.data import DATA, ROOT
from bench.processes import simulation
from bench.release import inside, release
from bms.canbus.builder import build_mapping
from bms.canbus.dbc import Catalogue
from bms.canbus.decoder import Decoder
from bms.canbus.frames import Frames
from bms.canbus.logs.reader import Log
from bms.config.file import load_config
from bms.core.filter.ekf import CellFilter
from bms.core.filter.states import STATES
from bms.core.filter.tick import filter_row
from bms.core.health.curves import dischargefit, warping
from bms.core.settings import CellSettings, Pack
from bms.files.modelfile import load_model
from bms.files.text import open_source

Rows = Iterator[tuple[str, str, str]]
ROUNDS = 3
_VECTORS = """
import re
from bms.core.filter.step import step
from bms.files.modelfile import load_model
from bms.service.kernels import GROUPS
GROUPS["filter"][0](load_model("nmc"))
x86, arm = r"v(fn?m|mul|add|sub)\\w*pd\\s.*[yz]mm", r"f(ml|mul|add|sub)\\w*\\s+v\\d+.2d"
print(len(re.findall(rf"(?m)^\\s*({x86}|{arm})", *step.inspect_asm().values())))
"""


def _released_ns(folder: Path, part: str) -> float:
    """By its own benchmark, which is the same. That is kept from timing the release before it, which it cannot find."""
    alone = "from bench import kernels, speed; kernels._released_ns = lambda *_: 1.0; speed.main()"
    environment = inside(release(folder)) | {"BMS_DATA": str(DATA)}
    said = subprocess.check_output([sys.executable, "-c", alone, part], env=environment, text=True)
    return float(re.findall(r"(\d+) ns", said)[0])


def best_s(work: Callable[[], object], number: int) -> float:
    work()
    return min(timeit.repeat(work, number=number, repeat=7)) / number


def in_turn(*timers: Callable[[], float]) -> list[float]:
    """The best of each. A shared machine changes its speed every few seconds, so they take turns."""
    return [min(times) for times in zip(*([timer() for timer in timers] for _ in range(ROUNDS)), strict=True)]


def ekf(folder: Path) -> Rows:
    cells, cell_v = CellFilter(Pack(load_model("nmc"), 96, CellSettings(capacity_ah=100))), np.linspace(3.7, 3.72, 96)
    paired_a = np.full(96, -1.0)
    peer, h, z = ExtendedKalmanFilter(STATES, 1), np.ones((1, STATES)), np.ones(1)
    filter_row(cells.arrays, 0.1, -1.0, cell_v, paired_a)
    cells.restart(0.1, -1.0, cell_v, paired_a)
    ours_s, peer_s, released_ns = in_turn(
        lambda: best_s(lambda: filter_row(cells.arrays, 0.1, -1.0, cell_v, paired_a), 5000) / 96,
        lambda: best_s(lambda: (peer.predict(), peer.update(z, lambda _: h, lambda x: h @ x)), 1000),
        lambda: _released_ns(folder, "ekf"),
    )
    yield (
        "EKF update a cell, 96 cells",
        f"{ours_s * 1e9:.0f} ns; filterpy {peer_s * 1e6:.1f} µs; release {released_ns:.0f} ns",
        f"{peer_s / ours_s:.0f} times filterpy's speed; {released_ns / ours_s / 1e9:.2f} times the release's",
    )
    found = subprocess.check_output([sys.executable, "-c", _VECTORS], env=inside(ROOT, folder / "vectors"), text=True)
    yield "Its machine code", f"{int(found)} arithmetic instructions work on several cells at once", ""


def step(_: Path) -> Rows:
    """The estimator's steps include its fits, and its result is read each time."""
    peers = [ExtendedKalmanFilter(STATES, 1) for _ in range(16)]
    h, z = np.ones((1, STATES)), np.ones(1)
    moments = list(islice(simulation(16, 1), 30_000))

    def by_peers() -> None:
        for peer in peers:
            peer.predict()
            peer.update(z, lambda _: h, lambda x: h @ x)

    def by_ours() -> None:
        estimator = bms.Estimator(bms.Pack("nmc", 100), cell_count=16)
        for moment in moments:
            estimate = estimator.step(moment.time_s, moment.current_a, moment.cell_v, moment.temperature_c)
            assert estimate.soc_pct is not None

    ours_s, peer_s = in_turn(lambda: timeit.timeit(by_ours, number=1) / len(moments), lambda: best_s(by_peers, 100))
    said = f"{ours_s * 1e6:.0f} µs; 16 filterpy filters {peer_s * 1e6:.0f} µs"
    yield "`Estimator.step`, 16 cells, with its SOC", said, f"{peer_s / ours_s:.0f} times as fast"


def decoding(scratch: Path) -> Rows:
    folder = DATA / "can" / "frontera-100s-lfp"
    if not folder.is_dir():
        yield "Decoding", f"skipped: no data at {DATA}", ""
        return
    mapping = build_mapping(config := load_config(folder / "pack.yaml"))
    with open_source(folder / "ccs-charge.log.gz") as source:
        mapped = [frame for frame in Log(source).frames() if frame[1] in mapping.keys]
    messages, decoder = {m.frame_id: m for m in Catalogue(config.can.dbc).messages}, Decoder(mapping, 0.1)

    def decode_by_ticks() -> None:
        for at in range(0, len(mapped), 800):
            decoder.decode(Frames.of(mapped[at : at + 800]))

    def decode_by_peer() -> None:
        for _, key, data in mapped:
            messages[key].decode(bytes(data), decode_choices=False)

    ours_s, peer_s, released_ns = in_turn(
        lambda: best_s(decode_by_ticks, 3) / len(mapped),
        lambda: best_s(decode_by_peer, 1) / len(mapped),
        lambda: _released_ns(scratch, "decoding"),
    )
    yield (
        "Decoding the Frontera log, packing included",
        f"{ours_s * 1e9:.0f} ns a frame; cantools {peer_s * 1e6:.1f} µs; release {released_ns:.0f} ns",
        f"{peer_s / ours_s:.0f} times as fast",
    )


def methods(_: Path) -> Rows:
    x, y = np.random.default_rng(0).random((2, 250)).cumsum(axis=1)
    ours_s, peer_s = in_turn(
        lambda: best_s(lambda: warping.warp(x, y, False), 50),
        lambda: best_s(lambda: peer_dtw.warping_path_fast(x, y), 50),
    )
    yield (
        "DTW with its path, 250 by 250",
        f"{ours_s * 1e6:.0f} µs; dtaidistance's C {peer_s * 1e6:.0f} µs",
        f"{peer_s / ours_s:.1f} times as fast",
    )
    drawn = np.linspace(0.01, 0.98, 200)
    data = np.array([3600 * drawn, drawn, np.ones(200), load_model("lco").ocv[:0:-1] - 0.1])
    yield (
        "Discharge fit",
        f"{best_s(lambda: dischargefit.fit_curve(data), 5) * 1e3:.1f} ms a curve; the paper's 300 ms",
        "",
    )
