"""States and models that a release saved after learning, and what it showed of them, still give the same."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from core.test_recorded import flat

from bms.core.identify import meancell, potentials
from bms.files.modelfile import load_model

SAMPLES = sorted((Path(__file__).parents[1] / "formats").glob("learnt-*/*"))


@pytest.mark.parametrize("sample", SAMPLES, ids=lambda path: f"{path.parent.name}-{path.name}")
def test_they_open_whole_though_the_priors_have_changed(bms, tmp_path, monkeypatch, sample):
    other_priors = meancell.PRIOR._make(3 * np.array(meancell.PRIOR))
    for module in (meancell, potentials):
        monkeypatch.setattr(module, "PRIOR", other_priors)
    monkeypatch.setattr(meancell, "ACTIVATION_K", (1000.0, 100.0))
    folder = shutil.copytree(sample, tmp_path / "state")
    words = "state", "--config", sample / "pack.yaml", "--directory", folder, "--json"
    shown = dict(flat(json.loads(bms(*words, "--export-model", tmp_path / "now.yaml").out)))
    for place, value in flat(json.loads((sample / "state.json").read_text()) | {"format": shown["/format"]}):
        if "soh_" in place and isinstance(value, float):  # format 2's release took the cut-offs' caution for wear
            assert value - 0.011 <= shown[place] <= 1.03 * value, place
            continue
        if "soc_sigma" in place and value:  # it now follows from the capacity's sigma, which is compared here
            assert shown[place] > 0
            continue
        if place == "/learning/days":  # they no longer include the gaps
            assert 0 < shown[place] <= value + 0.011
            continue
        if place == "/learning/advice" and value:  # it no longer repeats the present error bar
            value = re.sub(r"from \d+ to about", "to about ±", value)
        assert shown[place] == (pytest.approx(value, abs=0.011) if isinstance(value, float) else value), place
    then, now = load_model(sample / "model.yaml"), load_model(tmp_path / "now.yaml")
    assert (now.soh, now.soh_sigma, now.properties) == (then.soh, then.soh_sigma, then.properties)
    for name in ("ocv", "negative", "tables"):
        np.testing.assert_allclose(getattr(now, name), getattr(then, name), atol=2e-5)
