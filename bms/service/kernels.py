"""Calls that load or compile every compiled function of the daemon, in groups that need nothing of each other."""

import numpy as np

from bms import DATA
from bms.core.cell.electrodes import aged_windows
from bms.core.cell.model import OCV_SOC, CellModel
from bms.core.engine import Engine
from bms.core.filter.ekf import CellFilter
from bms.core.health.capacity.estimate import CapacityEstimate
from bms.core.health.consistency.change import STRETCHES, ocv_and_slope
from bms.core.health.consistency.coarse import Stretches, log_likelihood
from bms.core.health.curves import curvematch, dischargefit, dtw
from bms.core.health.measurement import Measurement
from bms.core.health.rests.twopoint import AgedCurves, Anchors, recalibrate
from bms.core.identify.cellfit import CellFitter
from bms.core.identify.fit import Fit
from bms.core.identify.meancell import MeanCell
from bms.core.identify.record import ROW, Record
from bms.core.protect.limits import find_limits
from bms.core.sample import Block, Sample
from bms.core.screen.step import screen_row
from bms.core.settings import Pack
from bms.core.tick.conclude import find_window, view_of
from bms.core.tick.state import Parts
from bms.files.decimals import read_decimals

_ROW = Block.of([Sample(0.0, 0.0, np.full(1, 3.3), 25.0)])


def _parts(model: CellModel) -> Parts:
    return Engine(Pack(model, 1)).arrays


def _filter(model: CellModel) -> None:
    CellFilter(Pack(model, 1)).pass_unseen(1.0)


def _screen(model: CellModel) -> None:
    parts = _parts(model)
    screen_row(parts.screen, _ROW, 0, parts.paired_a, 0.0, 0.0)


def _window(model: CellModel) -> None:
    find_window(_parts(model))


def _limits(model: CellModel) -> None:
    parts = _parts(model)
    with np.errstate(all="ignore"):
        find_limits(parts.limits, view_of(parts), parts.screen.out, parts.screen.temperatures[0], 0.0, 0)


def _potentials(model: CellModel) -> None:
    aged_windows(model, [(0.0, 0.0)])


def _loop(model: CellModel) -> None:
    """It takes in the groups above, which the engine can do with meanwhile."""
    Engine(Pack(model, 1)).run(_ROW)


def _decoder(_: CellModel) -> None:
    from bms.canbus.builder import build_mapping
    from bms.canbus.decoder import Decoder  # these are slow to import, and no other group needs them
    from bms.canbus.frames import Frames
    from bms.config.file import load_config

    decoder = Decoder(build_mapping(load_config(DATA / "config" / "victron-battery.yaml")), 1.0)
    list(decoder.samples(Frames.of([(0.0, 0, b"")]), 1.0))


def _table(_: CellModel) -> None:
    read_decimals(["0\n"], (",", "."), 1, [0])


def _identification(model: CellModel) -> None:
    """And the model check, on a record of two rows."""
    rows = np.ones(2, ROW)
    rows["clock_s"] = rows["charge"] = rows["throughput"] = 0, 0.5
    record = Record(rows, np.zeros((2, 1)))
    mean_cell = MeanCell(model)
    fit = Fit(mean_cell.prior(), np.full(2, 0.5), np.zeros(2))
    CellFitter(mean_cell, record, fit).fit(np.zeros(2), 0.0, may_change=False)
    seen = Stretches.of(record, 0.0, 1.0, STRETCHES)
    log_likelihood(model, seen, np.ones(1), 0.1)
    ocv_and_slope(mean_cell.electrodes(fit.parameters), fit.charge, fit.charge)


def _health(model: CellModel) -> None:
    _identification(model)
    CapacityEstimate(1, 1.0).take(Measurement("counted", np.ones(1), np.ones(1)), "", 0.0, 0.0)
    one, drawn = np.ones(1), np.linspace(0.01, 0.9, 20)
    recalibrate(AgedCurves(model), Anchors(model.ocv[100] * one[None], one[None], *[one] * 6), 1.0, 1.0, aged=False)
    dtw.match(trace := dtw.Trace(3 + OCV_SOC, None), trace, 1.0)
    dischargefit.fit_curve(np.array([3600 * drawn, drawn, 1 + 0 * drawn, 4 - drawn]))
    curvematch.match(3 + OCV_SOC[None], one, drawn, 4 - drawn, 1.0, 1.0)


# With the work of compiling each, in rough shares
GROUPS = {
    "filter": (_filter, 9),
    "screen": (_screen, 4),
    "window": (_window, 4),
    "decoder": (_decoder, 4),
    "limits": (_limits, 3),
    "potentials": (_potentials, 1),
    "table": (_table, 1),
    "health": (_health, 15),
    "loop": (_loop, 25),
}
FIRST = ("filter", "screen", "window", "decoder", "limits", "potentials")  # the first SOC waits for these,
LATER = ("loop", "health")  # and not for these
