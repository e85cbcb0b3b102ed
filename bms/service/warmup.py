"""Loading every compiled function before the first tick: the compiler would hold up a later one."""

from contextlib import suppress

import numpy as np
from numba.core import event

from bms.canbus.decoder import Decoder
from bms.canbus.frames import Frames
from bms.canbus.mapping import Mapping
from bms.engine import Engine
from bms.estimate.twopoint import rest_soc
from bms.health import curvematch, dischargefit, dtw
from bms.health.curve import Curve
from bms.health.measurement import Declined
from bms.sampling import Sample
from bms.settings import Pack


def warm_up(pack: Pack, mapping: Mapping) -> bool:
    """True if anything was not in the cache, and had to be compiled."""
    with event.install_recorder("numba:compile") as recorder:
        _call_everything(pack, mapping)
    return bool(recorder.buffer)


def _call_everything(pack: Pack, mapping: Mapping) -> None:
    list(Decoder(mapping, 1.0).samples(Frames.of([(0.0, 0, b"")]), 1.0))
    model, one = pack.model, np.ones(1)
    engine = Engine(Pack(model, 1))
    for time_s, current_c in enumerate((0.0, 0.0, -1.0)):
        engine.step(Sample(float(time_s), current_c * model.capacity_ah, model.ocv[100] * one))
    rest_soc(model, model.ocv[None], model.ocv[100] * one, 0.001 * one, 25.0, 0.0, 0.0)
    charge = np.linspace(0.01, 0.99, 20)
    voltage_v = np.interp(charge, np.linspace(0, 1, len(model.ocv)), model.ocv)[:, None]
    rate = np.full(20, model.discharge.rate_c if model.discharge else 1.0)
    heat_c = model.discharge.temperature_c if model.discharge else 25.0
    rising, falling = (
        Curve(v is voltage_v, charge, 3600 * charge, rate, 0 * charge, heat_c, v, one, one, one / 100)
        for v in (voltage_v, voltage_v[::-1])
    )
    with suppress(Declined):
        dtw.measure(rising, model.ocv, 1.0, 1.0, model.chemistry == "lfp")
    with suppress(Declined):
        dischargefit.measure(falling, model, 1.0)
    with suppress(Declined):
        curvematch.measure(falling, model, 1.0)
