from pathlib import Path

import pytest

from bench.data import ROOT
from bms.canbus.builder import build_mapping
from bms.config.file import load_config
from bms.errors import InputError
from bms.files.modelfile import built_in_names, load_model

CLEAN = f"""name: 007
cell:
  model: lfp
  capacity_ah: 12.5
  balancing: passive
can:
  dbc: {ROOT}/dbc/sim.dbc
signals:
  current: PackCurrent
  cells:
    signal: Cell_*
    index: Group
    count: 4
"""


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.replace("\n", "\r\n").encode(),
        CLEAN.replace("  ", "\t").encode(),
        CLEAN.replace("12.5", "12,5").replace("passive", "Passive").replace("model", "Model").encode(),
        ("# größe\n" + CLEAN + "tick_hz:\n").encode("cp1252"),
    ],
)
def test_yaml_as_people_save_it(tmp_path, content):
    (path := tmp_path / "pack.yaml").write_bytes(content)
    config = load_config(path)
    assert (config.name, config.cell.capacity_ah, config.cell.balancing, config.tick_hz) == ("007", 12.5, "passive", 10)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("capacity_ah", "capacity", "line 4, cell.capacity: unknown key. Did you mean capacity_ah"),
        ("12.5", "-1", "line 4, cell.capacity_ah"),
        ("12.5", "1,250", "could be 1.250 or 1250"),
        ("12.5", ".nan", "line 4, cell.capacity_ah"),
        ("  capacity_ah: 12.5\n", "", "Add capacity_ah"),
        ("lfp", "lpf", "line 3, cell.model"),
        ("count", "cuont", "line 13, signals.cells.cuont: unknown key. Did you mean count"),
        (
            "PackCurrent",
            "PackCurent",
            "line 9, signals.current: no signal PackCurent in the DBC. Did you mean PackCurrent",
        ),
        ("PackCurrent", "PackVoltage", "has the unit 'V', which is not one of current"),
        ("Cell_*", "Cell_{1..99999999}", "more than the limit"),
        ("Cell_*", "*_A", "line 11: not valid YAML"),
        ("name: 007", "name: a\nname: b", "line 2, name: this key is given twice"),
        ("name: 007", "name: a\ntick_hz: 0.01", "too slow to notice"),
        ("name: 007", "name: a\nalarms: {high_voltage_v: {critical: 3650}}", "volts of one cell"),
        ("name: 007", "name: a\nmqtt: {host: 'localhost:1883'}", "the port as"),
        ("  model", "\tmodel", "not tabs"),
        ("name: 007\n", "", "name: this key is required"),
        ("sim.dbc", "none.dbc", "none.dbc: cannot read it"),
        ("name: 007", "name: &a [*a]", "aliases expand past the limit"),
        ("name: 007", "name: " + "[" * 5000, "nest"),
        ("name: 007", "name: a\nmqtt: {prefix: a/#}", "a topic cannot"),
    ],
)
def test_one_clear_message_and_status_2(tmp_path, bms, old, new, message):
    (path := tmp_path / "pack.yaml").write_text(CLEAN.replace(old, new))
    screen = bms("run", "--config", path)
    assert (screen.status, screen.err.count("\n")) == (2, 1)
    assert message in screen.err


def test_a_code_page_is_a_guess_and_is_said_to_be(tmp_path, caplog):
    (path := tmp_path / "pack.yaml").write_bytes(CLEAN.replace("007", "Küche").encode("cp1252"))
    assert load_config(path).name == "Küche"
    assert "not UTF-8" in caplog.text


def test_names_stay_apart_and_safe_in_topics(config):
    ids = {load_config(config(name=name)).id for name in ("a/b", "a+b", "a#b", "../a b", "a_b")}
    assert len(ids) == 5
    assert not set("".join(ids)) & set("/+#. ")


@pytest.mark.parametrize("path", sorted((ROOT / "config").glob("*.yaml")), ids=lambda path: path.name)
def test_the_examples_load(path):
    mapping = build_mapping(config := load_config(path))
    assert config.pack(mapping.max_age_s[mapping.cells]).cell_count == 16


def test_built_in_models_are_generic_and_credited():
    assert built_in_names() == ["lco", "lfp", "lfp_small", "lmo", "nca", "nmc", "sodium"]
    for model in map(load_model, built_in_names()):
        assert model.generic and "measured by" in model.credit
        assert model.command.startswith(("bms fit ", "python -m bench."))


def test_a_model_of_format_1_opens_and_a_newer_one_is_refused(tmp_path):
    sample = Path(__file__).parents[1] / "formats" / "cell-1.yaml"
    assert load_model(sample).ocv[100] == pytest.approx(3.67, abs=0.02)
    (newer := tmp_path / "cell.yaml").write_text(sample.read_text().replace("format: 1", "format: 4"))
    with pytest.raises(InputError, match="format 4 is newer"):
        load_model(newer)


@pytest.mark.parametrize(("max_v", "warned"), [(3.65, False), (4.2, True)])
def test_a_top_voltage_of_another_chemistry_is_warned_of(config, caplog, max_v, warned):
    load_config(config(cell={"model": "lfp", "max_v": max_v})).pack([1.0] * 4)
    assert ("cell.max_v: lfp cells end at about 3.6 V" in caplog.text) == warned
