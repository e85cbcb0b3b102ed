import json
import re
import shutil
import urllib.error
import urllib.request
from functools import cache

import numpy as np
import pytest
from helpers import LivePack, Run, dashboard, fetched, scenario, wait_for
from playwright.sync_api import expect, sync_playwright

from bench.dashboard import write_history
from bms.core.digits import with_error
from bms.outputs.fields import cell_columns, pack_payload

MARKUP = '<img src=x onerror="document.title=1">'


@cache
def payloads(cells):
    steps = [
        {"do": "rest", "hours": 0.5},
        {"do": "drive", "until_soc": 0.07},
        {"do": "rest", "hours": 0.5},
        {"do": "charge", "hours": 1},
    ]
    run = Run(scenario(steps, 30, cells=cells, soc=0.9, soh=0.88))
    return pack_payload(run.snapshots[-1]), cell_columns(run.snapshots[-1])


def points(page, chart=0):
    return page.evaluate(f"document.querySelectorAll('.trend')[{chart}].plot.data[0].length")


def assert_nothing_is_cut_off(page):
    wider = "all => all.filter(one => one.scrollWidth > one.clientWidth + 1).map(one => one.className)"
    wait_for(lambda: page.locator("html, .card, .scroll").evaluate_all(wider) == [])  # charts follow a new width


@pytest.fixture
def address(broker, request, tmp_path):
    """Its parameter is the days of history that it starts with."""
    if days := getattr(request, "param", 0):
        write_history(tmp_path / "past.sqlite", days)
    with dashboard(broker, *(["--history", tmp_path / "past.sqlite"] if days else [])) as url:
        yield url


@pytest.fixture
def publish(broker):
    client = broker.listen()
    return lambda topic, data: client.publish(
        f"bms/{topic}", data if isinstance(data, str) else json.dumps(data), 1
    ).wait_for_publish()


@pytest.fixture
def page(address):
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not installed")
    expect.set_options(timeout=15_000)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=["--disable-background-networking"])
        page, problems = browser.new_page(has_touch=True), []
        page.on("pageerror", lambda error: problems.append(error))
        page.on("request", lambda request: request.url.startswith(address) or problems.append(request.url))
        page.goto(address)
        yield page
        assert not problems


@pytest.mark.parametrize(("count", "width"), [(4, 1280), (400, 360)])
def test_one_pack(page, publish, count, width):
    page.set_viewport_size({"width": width, "height": 800})
    state, cells = payloads(count)
    for second in range(3):
        publish("a/state", state | {"name": "Garage", "limiting_cell": 2, "time_s": 1.7e9 + 10 * second})
    publish("a/cells", cells)
    publish("a/event", {"time_s": 1.7e9, "kind": "rest", "text": "The pack has rested."})
    expect(page.locator(".soc")).to_contain_text(
        with_error(state["soc_pct"], state["soc_sigma_pct"], "", 1).replace("±", "% ±")
    )
    page.reload()
    expect(page.locator("tr.named").get_by_role("link", name="2 ◆", exact=True)).to_be_attached()
    expect(page.locator("rect.held")).to_have_count(count)
    expect(page.locator('a[href$="cell=2"] circle.named')).to_have_count(6)
    expect(page.get_by_text("The pack has rested.")).to_be_hidden()
    page.get_by_text("Rests and single measurements").click()
    expect(page.get_by_text("The pack has rested.")).to_be_visible()
    expect(page.locator("[data-range=all]")).to_be_visible()
    assert points(page) == 3
    page.locator(".u-over").first.tap()
    expect(page.locator(".readout").first).to_contain_text(f"{state['soc_pct']:.4g}")
    assert_nothing_is_cut_off(page)
    page.locator("svg.chart").first.locator("a").nth(2).click(force=True)
    expect(page.locator("h2")).to_contain_text(re.compile(r"Cell [234]$"))


def test_stale_and_offline_are_unmistakable(page, publish, broker):
    state, _ = payloads(4)
    publish("a/state", state | {"status": "stale"})
    expect(page.locator(".dead .notice")).to_contain_text("No fresh data")
    publish("a/state", state)
    expect(page.locator(".dead")).to_have_count(0)
    publish("a/availability", "offline")
    expect(page.locator(".dead .notice")).to_contain_text("Offline")
    broker.kill()
    expect(page.locator("#banner")).to_contain_text("No connection to the broker")


def test_the_brokers_text_stays_text(page, publish):
    for junk in (
        "{",
        "[]",
        '{"soc_pct": "x", "alarms": 5, "status": {}, "time_s": NaN, "voltage_v": [[]]}',
        "[" * 99_999,
    ):
        for topic in ("state", "cells", "event"):
            publish(f"junk/{topic}", junk)
    publish(f"{MARKUP}/state", {"name": MARKUP, "status": "ok", "alarms": [{"text": MARKUP, "level": MARKUP}]})
    publish(f"{MARKUP}/event", {"text": MARKUP})
    page.locator("a.whole", has_text="img").click()
    expect(page.locator(".event")).to_have_text(MARKUP)
    expect(page.locator("main img")).to_have_count(0)
    page.evaluate("location.hash = 'pack=junk'")
    expect(page.locator("h2")).to_have_text("junk")


def test_many_packs_with_the_worst_first(page, publish):
    state = payloads(4)[0] | {"alarms": [], "findings": [], "soc_sigma_pct": 0.5}
    hot = {"name": "high_temperature", "level": "critical", "text": "It is hot."}
    troubled = {60: {"alarms": [hot | {"level": "warning"}]}, 70: {"status": "stale"}, 80: {"alarms": [hot]}}

    def publish_all(soc_pct):
        for number in range(100):
            publish(f"p{number}/state", state | {"soc_pct": soc_pct} | troubled.get(number, {}))

    for soc_pct in (10, 77.7):
        publish_all(soc_pct)
        expect(page.get_by_text(f"{soc_pct:.1f} %")).to_have_count(100)
    wait_for(lambda: page.locator("h2").all_text_contents()[:3] == ["p80", "p70", "p60"] or publish_all(50))
    page.get_by_role("button", name="Critical: 1").click()
    expect(page.locator("h2")).to_have_text(["p80"])
    page.get_by_role("button", name="All: 100").click()
    page.get_by_role("searchbox").fill("P33")
    expect(page.locator("h2")).to_have_text(["p33"])


def test_from_a_real_daemons_warning_to_its_cell_and_then_critical_and_stale(page, daemon, config, broker):
    path = config(cells=8, max_age_s=3, mqtt=broker.settings())
    pack = LivePack(path, cells=8)
    cells = pack.simulation.cells
    cells.soc = np.where(np.arange(8) == 2, 0.55, cells.soc)
    pack.current_a = -2
    with pack:
        service = daemon(path)
        wait_for(lambda: service.snapshot and service.snapshot.live)
        for width in (1280, 360):
            page.set_viewport_size({"width": width, "height": 700})
            page.locator(".alarm.warning").get_by_role("link", name="Cell 3").click(timeout=60_000)
            expect(page.locator("h2")).to_have_text("Cell 3")
            expect(page.locator(".actions")).to_contain_text("under the usual cell")
            expect(page.locator("dd").nth(2)).to_have_text("1 of 8")
            assert_nothing_is_cut_off(page)
            page.locator("a.back").click()
            expect(page.locator(".pill")).to_have_text("Warning")
            expect(page.locator("#link")).to_have_text("Live")

        page.evaluate("getSelection().selectAllChildren(document.querySelector('h2'))")
        cells.ambient_c = cells.temperature_c = 90
        expect(page.locator(".pill")).to_have_text("Critical", timeout=60_000)
        expect(page.locator(".actions li").first).to_have_class(re.compile("critical"))
        assert page.evaluate("String(getSelection())") == "test"
    for width in (1280, 360):
        page.set_viewport_size({"width": width, "height": 700})
        page.locator("footer").scroll_into_view_if_needed()
        expect(page.locator("#banner")).to_contain_text(re.compile(r"These figures are \d+ s old"))
        expect(page.locator("#banner")).to_be_in_viewport()
        expect(page.locator("#link")).to_have_text("Not live")
        assert_nothing_is_cut_off(page)
    service.stop()
    expect(page.locator(".notice")).to_contain_text("Offline")
    expect(page.locator(".actions")).to_contain_text("under the usual cell")


def test_it_is_read_only_and_local(address):
    assert address.startswith("http://127.0.0.1:")
    for options, status in (({"data": b"x"}, 405), ({"headers": {"Host": "other.example"}}, 403)):
        with pytest.raises(urllib.error.HTTPError, match=str(status)):
            urllib.request.urlopen(urllib.request.Request(address + "api/packs", **options))


@pytest.mark.parametrize("address", [370], indirect=True)
def test_a_year_of_history(page):
    spans_s = {}
    for name in ("year", "month", "week", "day", "hour"):
        page.get_by_role("button", name=name).click()
        expect(page.locator(f"[data-range={name}]")).to_be_visible()
        spans_s[name] = page.evaluate("document.querySelector('[data-range]').span_s")
        assert 50 < points(page) < 800
    assert [*spans_s.values()] == pytest.approx([86400 * days for days in (366, 31, 7, 1, 1 / 24)], rel=0.03)
    page.get_by_role("button", name="year").click()
    expect(page.locator("[data-range=year]")).to_be_visible()
    assert points(page, 4) > 360 and page.evaluate("document.querySelectorAll('.trend')[5].plot.data.length") == 17
    with page.expect_download() as download:
        page.get_by_role("link", name="cells").click()
    rows = download.value.path().read_text().splitlines()
    assert rows[0] == "time,cell,capacity_ah,resistance_mohm" and len(rows) > 16 * 360
    page.get_by_role("button", name="week").click()
    expect(page.locator("[data-range=week]")).to_be_visible()
    assert points(page, 4) == 8


def test_a_phones_first_screen_says_how_full_healthy_and_sure_and_what_is_wrong(page, publish):
    page.set_viewport_size({"width": 360, "height": 640})
    state, cells = payloads(4)
    publish("a/state", state | {"alarms": [], "checked": ["rest_voltage", "resistance", "capacity", "self_discharge"]})
    expect(page.get_by_text("Nothing wrong has been found.")).to_be_in_viewport(ratio=1)
    leak = {
        "cell": 2,
        "cause": "self_discharge",
        "since_s": 9,
        "text": "Cell 2 leaks.",
        "trend": [0, 1, 2],
        "trend_s": 9e5,
    }
    publish("a/state", state | {"findings": [leak]})
    publish("a/cells", cells)
    for shown in (page.locator(".actions", has_text="Cell 2 leaks."), page.locator(".soc"), page.locator(".soh")):
        expect(shown).to_be_in_viewport(ratio=1)
    expect(page.locator(".soh")).to_contain_text(f"{state['soh_pct']:.0f} % ±")
    expect(page.locator(".evidence .uplot")).to_be_visible()
    assert page.evaluate("document.documentElement.scrollWidth") <= 360


def test_a_pack_without_cells_shows_none(page, publish):
    state, cells = payloads(4)
    publish("a/state", state)
    publish("a/cells", {key: [] for key in cells})
    expect(page.locator("[data-range]")).to_be_visible()
    expect(page.get_by_text("The cells now")).to_be_hidden()
    expect(page.get_by_text("Each cell's capacity, Ah")).to_be_hidden()


def test_it_remembers_after_a_restart(broker, publish):
    state, _ = payloads(4)
    with dashboard(broker) as url:
        for minute in range(3):
            publish("a/state", state | {"time_s": 1.7e9 + 60 * minute})
        publish("a/event", {"time_s": 1.7e9, "kind": "alarm", "text": "=1+1"})
        wait_for(lambda: (fetched(url + "api/packs")["pack"] or {}).get("event_count"))
    with dashboard(broker) as url:
        pack = fetched(url + "api/packs")["pack"]
        assert (pack["status"], pack["soc_pct"]) == ("stale", state["soc_pct"])
        assert fetched(url + "api/past?id=a")["trends"]["soc_pct"] == [state["soc_pct"]] * 3
        assert (
            urllib.request.urlopen(url + "api/events.csv?id=a").read().endswith(b"2023-11-14T22:13:20Z,alarm,'=1+1\r\n")
        )
