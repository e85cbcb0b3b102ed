"""All that commit 0433ee2 offered is still there, and means the same. formats/surface-1.json is what it gave."""

import json
from pathlib import Path

import cantools
import pytest
import typer
import yaml
from helpers import LivePack, wait_for

from bench.data import ROOT
from bms.cli.main import app
from bms.config.file import Config
from bms.core.section import Section
from bms_sim.scenario import BUILT_IN, Scenario

RELEASED = json.loads((Path(__file__).parent / "formats" / "surface-1.json").read_text())
# Estimates may improve, but a change of unit, sign or meaning would move them further.
ESTIMATES = {"sigma": 0.6, "limit": 0.25, "offset": 0.5, "imbalance": 0.25, "ageing": 0.25}


def plain(value):
    return json.loads(json.dumps(value, default=str))


def options():
    commands = typer.main.get_command(app).commands.items()
    return {f"{name} {one.opts[0]}": plain([one.required, one.default]) for name, it in commands for one in it.params}


def build(section):
    """Sections are built when first used. pydantic 2.9 does not do that for a default in a JSON schema."""
    section.model_rebuild()
    for subclass in section.__subclasses__():
        build(subclass)


def keys(model):
    """Each key by its section's class, with its default and its range. A list of one may stand for that one."""
    build(Section)
    schema, found = model.model_json_schema(), {}
    for name, section in (schema["$defs"] | {"": schema}).items():
        for key, said in section["properties"].items():
            default = said.get("default")
            default = (default[0] if len(default) == 1 else default or None) if isinstance(default, list) else default
            found[f"{name}.{key}"] = {word: value for word, value in said.items() if "mum" in word} | {
                "default": None if isinstance(default, dict) else default
            }
    return plain(found)


def signals():
    return {
        f"{path.stem} {message.frame_id} {s.name}": [
            s.start,
            s.length,
            s.byte_order,
            s.is_signed,
            s.scale,
            s.offset,
            s.unit,
        ]
        for path in (ROOT / "dbc").glob("*.dbc")
        for message in cantools.database.load_file(path).messages
        for s in message.signals
    } | {
        f"{s.name} {raw}": str(name)
        for message in cantools.database.load_file(ROOT / "dbc" / "bms.dbc").messages
        for s in message.signals
        for raw, name in (s.choices or {}).items()
    }


def names():
    files = [*BUILT_IN.glob("*.yaml"), *(ROOT / "systemd").iterdir(), *(ROOT / "bms").rglob("library/*.yaml")]
    return dict.fromkeys(file.name for file in files)


def replayed(bms, folder):
    """The log is what that commit's simulator wrote for `bms sim demo --hours 3.5`."""
    log, out = Path(__file__).parent / "formats" / "surface-1.csv.gz", folder / "out.csv"
    last = json.loads(bms("replay", log, "--cell", "nmc", "--capacity-ah", 100, "--cells", "--out", out, "--json").out)
    head, *_, row = (line.split(",")[:12] for line in out.read_text().splitlines())
    columns = {
        f"column {n} {name}": text if name == "status" else float(text)
        for n, (name, text) in enumerate(zip(head, row, strict=True))
    }
    return {f"cell {key}": value for key, value in last.pop("cells")[0].items()} | last | columns


def published(daemon, config, broker):
    path, heard = config(mqtt=broker.settings(home_assistant=True)), broker.listen().heard
    with LivePack(path):
        daemon(path)
        wait_for(lambda: len(heard) == 6 and all(heard.values()))
    device = heard["homeassistant/device/bms_test/config"][0]["cmps"]
    entities = {one["unique_id"]: [one["value_template"], one.get("unit_of_measurement")] for one in device.values()}
    fields = (
        f"{topic} {field}" for topic, said in list(heard.items()) if topic.startswith("bms/") for field in said[0]
    )
    return dict.fromkeys(field for field in fields if "availability" not in field) | entities


PARTS = {
    "options": options,
    "keys": lambda: keys(Config),
    "scenario": lambda: keys(Scenario),
    "signals": signals,
    "names": names,
}


@pytest.mark.parametrize("part", PARTS)
def test_what_is_declared(part):
    now = PARTS[part]()
    now_optional = {"init dbc": [False, None]} if part == "options" else {}
    assert {key: now.get(key, "gone") for key in RELEASED[part]} == RELEASED[part] | now_optional


def test_what_is_published(daemon, config, broker):
    now = published(daemon, config, broker)
    assert {key: now.get(key, "gone") for key in RELEASED["published"]} == RELEASED["published"]


def test_what_a_replay_gives(bms, tmp_path):
    """That commit named a cell to replace and called the pack spent, although neither lay outside its error bars.

    And its error bar of SOC left out how much makes of cell differ.
    """
    now = replayed(bms, tmp_path)
    corrected = {"replace_cell": None, "remaining_life_days": None}
    corrected |= {key: 4.6 for key in RELEASED["replayed"] if key.endswith("soc_sigma_pct")}
    for key, value in (RELEASED["replayed"] | corrected).items():
        share = next((share for word, share in ESTIMATES.items() if word in key), 0.03)
        assert now[key] == (pytest.approx(value, rel=share, abs=0.01) if isinstance(value, float) else value), key


def test_a_cell_that_is_surely_spent_is_named_as_it_was(bms, tmp_path):
    spec = yaml.safe_load((BUILT_IN / "demo.yaml").read_text())
    spec["pack"]["capacities_ah"] = [70 if cell == 13 else 78 for cell in range(1, 17)]
    (tmp_path / "spent.yaml").write_text(yaml.safe_dump(spec))
    assert bms("sim", tmp_path / "spent.yaml", "--hours", 3.5, "--out", tmp_path / "in.csv").status == 0
    now = json.loads(bms("replay", tmp_path / "in.csv", "--cell", "nmc", "--capacity-ah", 100, "--json").out)
    for key in ("replace_cell", "remaining_life_days"):
        assert now[key] == RELEASED["replayed"][key], key
