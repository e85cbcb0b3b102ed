"""Loading every compiled function before the first tick: the compiler would hold up a later one."""

import numpy as np
from numba.core import event

from bms.canbus.decoder import Decoder
from bms.canbus.frames import Frames
from bms.canbus.mapping import Mapping
from bms.core.engine import Engine
from bms.core.health.curves.curve import Curve
from bms.core.health.curves.methods import Case
from bms.core.health.curves.source import read_curve
from bms.core.health.rests.twopoint import AgedCurves, Anchors, recalibrate
from bms.core.sample import Sample
from bms.core.settings import Pack


def warm_up(pack: Pack, mapping: Mapping) -> bool:
    """True if anything was not in the cache, and had to be compiled."""
    with event.install_recorder("numba:compile") as recorder:
        _call_everything(pack, mapping)
    return bool(recorder.buffer)


def _call_everything(pack: Pack, mapping: Mapping) -> None:
    list(Decoder(mapping, 1.0).samples(Frames.of([(0.0, 0, b"")]), 1.0))
    model, one = pack.model, np.ones(1)
    engine = Engine(Pack(model, 1))
    for time_s, current_c_rate in enumerate((0.0, 0.0, -1.0)):
        engine.step(Sample(float(time_s), current_c_rate * model.capacity_ah, model.ocv[100] * one))
    recalibrate(AgedCurves(model), Anchors(model.ocv[100] * one[None], one[None], *[one] * 6), 1.0, 1.0, aged=False)
    charge = np.linspace(0.01, 0.99, 20)
    voltage_v = np.interp(charge, np.linspace(0, 1, len(model.ocv)), model.ocv)[:, None]
    rate = np.full(20, model.discharge.rate_c if model.discharge else 1.0)
    heat_c = model.discharge.temperature_c if model.discharge else 25.0
    for v in (voltage_v, voltage_v[::-1]):
        curve = Curve(v is voltage_v, charge, 3600 * charge, rate, 0 * charge, heat_c, v, one, one, one / 100)
        read_curve(Case(curve, model, 1.0, None), ended=True)
