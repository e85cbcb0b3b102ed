"""The daemon's jobs finish when they finish. Replay's finish at once."""

from functools import cache

import numpy as np
import pytest
from helpers import engine_for, scenario
from hypothesis import example, given, settings
from hypothesis import strategies as st

from bms.core.sample import Sample
from bms_sim.simulation import Simulation

UNSEEN = {
    "charge": {"do": "charge", "until_soc": 0.72},
    "short charge": {"do": "charge", "hours": 0.1},
    "rest": {"do": "rest", "hours": 1},
}


@cache
def recording(chemistry, unseen, dropped):
    """A rest near empty, a gap, and an hour's discharge."""
    steps = [
        {"do": "discharge", "until_soc": 0.08},
        {"do": "rest", "hours": 0.4},
        UNSEEN[unseen] | {"silent": "all"},
        {"do": "discharge", "rate_c": 0.03, "hours": 1},
    ]
    spec = scenario(steps, 20, cells=2, soc=0.3, chemistry=chemistry)
    moments = [m for m in Simulation(spec) if not (dropped and np.isnan(m.current_a))]
    return spec, [Sample(m.time_s, m.current_a, m.cell_v, m.temperature_c) for m in moments]


def follow(engine, samples, delay):
    """Each job takes that many samples."""
    running, due = None, 0
    for number, sample in enumerate(samples):
        yield engine.step(sample)
        if running and number >= due:
            engine.outbox.finish(running, running.work)
            running = None
        if not running and engine.outbox.jobs:
            running, due = engine.outbox.jobs.popleft(), number + delay


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.sampled_from(["nmc", "lfp"]), st.sampled_from(list(UNSEEN)), st.booleans(), st.integers(0, 200))
@example("lfp", "charge", True, 30)
def test_however_late_a_job_finishes_soc_stays_within_the_error_bar(chemistry, unseen, dropped, delay):
    spec, samples = recording(chemistry, unseen, dropped)
    both = zip(
        follow(engine_for(spec), samples, 0), follow(engine_for(spec, inline=False), samples, delay), strict=True
    )
    for inline, late in both:
        assert late.soc == pytest.approx(inline.soc, abs=2 * max(inline.soc_sigma, late.soc_sigma))
