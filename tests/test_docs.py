"""The manual's tables, held against the code."""

import re
from typing import get_args

import cantools
import pytest
from helpers import Run, scenario, wait_for
from pydantic import BaseModel

from bench.accuracy import with_tables
from bench.data import ROOT
from bms.canbus.dbc import expand
from bms.config.bank import BankConfig
from bms.config.file import Config, Inverter
from bms.config.profile import Profile, built_in_presets, built_in_profiles, load_profile, profile_path
from bms.config.signals import Current, Extreme, Series, Signal
from bms.core.cell.model import CellModel
from bms.core.findings import CAUSES
from bms.core.health.measurement import METHODS
from bms.core.protect.alarms import NAMES
from bms.core.protect.stages import STAGES
from bms.core.settings import Levels
from bms.files.yamlfile import Document
from bms.outputs.inverter import InverterFrames
from bms.outputs.rows import CELL_COLUMNS, LAST_COLUMNS, PACK_COLUMNS
from bms_sim.scenario import BUILT_IN, Scenario

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def text(page, section=None):
    whole = (ROOT / "docs" / ("" if page == "simulator" else "reference") / f"{page}.md").read_text()
    return whole.split(f"\n## {section}\n")[1].split("\n## ")[0] if section else whole


def names(cell):
    return {name for pattern in re.findall(r"`([^`\n]+)`", cell) for name in expand(pattern)}


def rows(markdown, head):
    """The rows of the tables whose first column has this head."""
    tables = re.findall(rf"(?m)^\| {head} \|.*\n.*\n((?:\|.*\n)+)", markdown)
    return [[cell.strip() for cell in line.split("|")[1:-1]] for table in tables for line in table.splitlines()]


def listed(markdown, head):
    return {name for row in rows(markdown, head) for name in names(row[0])}


def section_in(kind):
    if isinstance(kind, type) and issubclass(kind, BaseModel):
        return kind
    return next(filter(None, map(section_in, get_args(kind))), None)


def keys(model, prefix=""):
    for name, field in model.model_fields.items():
        inner = section_in(field.annotation)
        if inner and not issubclass(inner, Signal | Levels):
            yield from keys(inner, f"{prefix}{name}.")
        else:
            yield prefix + name, field.default


@pytest.fixture(scope="module")
def run():
    return Run(scenario([{"do": "drive", "hours": 0.1}], cells=14))


def test_configuration_keys_and_their_defaults():
    page, defaults = text("configuration"), dict(keys(Config))
    assert listed(page, "Key") == set(defaults)
    assert listed(page, "Option") == {name for kind in (Current, Series, Extreme, Levels) for name in kind.model_fields}
    for key, said, *_ in rows(page, "Key"):
        for default in (defaults[name] for name in names(key)):
            if isinstance(default, str | bool):
                assert said.strip("`").lower() == str(default).lower()
            elif isinstance(default, int | float):
                assert (int(said, 16) if "x" in said else float(said)) == default


def test_a_banks_keys_and_the_causes_of_findings():
    whole = {key if key.startswith("limits") else key.split(".")[0] for key, _ in keys(BankConfig)}
    assert listed(text("bank"), "Key") == whole
    assert listed(text("bank"), "`charge_stage`") == set(STAGES)
    assert listed(text("findings"), "Cause") == set(CAUSES)


def test_scenarios_and_their_keys():
    assert listed(text("simulator"), "Key") == set(dict(keys(Scenario)))
    assert listed(text("simulator"), "Scenario") == {path.stem for path in BUILT_IN.glob("*.yaml")}


@pytest.mark.parametrize(("page", "read"), [("configuration", Config.of), ("simulator", lambda it: it.parse(Scenario))])
def test_the_examples_parse(tmp_path, page, read):
    for example in re.findall(r"(?s)```yaml\n(.*?)```", text(page)):
        (path := tmp_path / "a.yaml").write_text(example)
        assert read(Document(path)).model_fields_set


def test_profiles_and_their_keys(tmp_path):
    page = text("batteries")
    assert listed(page, "Profile") == set(built_in_profiles()) and listed(page, "Preset") == set(built_in_presets())
    assert listed(page, "Key") == set(Profile.model_fields)
    profiles = {name: load_profile(profile_path(name, tmp_path)) for name in built_in_profiles() + built_in_presets()}
    said = names(page.split("### The current's sign")[1].split("it is not certain")[0])
    assert said == {name for name, profile in profiles.items() if profile.sign_is_unsettled}
    (path := tmp_path / "acme.yaml").write_text(page.split("```yaml\n")[1].split("```")[0])
    assert load_profile(path).title


def test_mqtt_topics_and_fields(daemon, config, broker):
    heard = broker.listen().heard
    daemon(config(mqtt=broker.settings() | {"home_assistant": True})).engine.outbox.say("fault", "A trial.")
    topics = {f"bms/test/{topic}" for topic in listed(text("mqtt"), "Topic")}
    wait_for(lambda: set(heard) == topics | {"homeassistant/device/bms_test/config"})
    for topic in ("state", "cells", "counters"):
        assert listed(text("mqtt", topic), "Field") == set(heard[f"bms/test/{topic}"][0])


def test_event_kinds_and_reasons():
    source = "".join(path.read_text() for path in (ROOT / "bms").rglob("*.py"))
    assert listed(text("mqtt"), "Kind") == set(re.findall(r'\.say\(\s*"(\w+)"', source))
    assert set(re.findall(r'_decline\(\s*"(\w+)",', source)) <= names(text("mqtt", "event"))


def test_can_frames(run):
    database = cantools.database.load_file(ROOT / "dbc" / "bms.dbc")
    assert {
        (int(number, 16), name.strip("`"), frozenset(names(said))) for number, name, said in rows(text("can"), "Id")
    } == {
        (m.frame_id, m.name, frozenset(s.name for s in m.signals) - {"Counter", "Checksum"}) for m in database.messages
    }
    state, said = run.snapshots[-1], rows(text("can"), "Protocol")
    assert listed(text("can"), "Protocol") == set(get_args(Inverter.model_fields["protocol"].annotation))
    for protocol, _, ids, _ in said:
        frames = InverterFrames(Inverter(channel="b", protocol=protocol.strip("`"))).frames(state, 0)
        assert [key for key, _ in frames] == [int(word, 16) for word in ids.split()]


def test_alarms_methods_model_keys_and_columns():
    assert listed(text("limits"), "Alarm") == set(NAMES)
    assert listed(text("capacity"), "Method") == set(METHODS) - {"assumed"}
    assert listed(text("cell-models"), "Key") == set(CellModel.model_fields)
    assert {*PACK_COLUMNS, *LAST_COLUMNS, *(f"cell_N_{name}" for name in CELL_COLUMNS)} <= names(
        text("files", "`bms replay`")
    )


def test_make_accuracy_replaces_the_table_with_the_same_head():
    old, new, other = "| A | B |\n|---|---|\n| 1 | 2 |\n", "| A | B |\n|---|---|\n| 3 | 4 |\n", "| A |\n|---|\n| 5 |\n"
    assert with_tables(f"Words.\n\n{old}\n{other}", f"\n{new}\n| C |\n|---|\n") == f"Words.\n\n{new}\n{other}"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#,]+)#?([^),]*)\)", page.read_text()):
        target = page.parent / path
        assert target.exists()
        assert not anchor or f"# {anchor}\n".replace("-", " ") in re.sub(
            "['`]", "", target.read_text().lower()
        ).replace("-", " ")
