import json
import shutil
import subprocess
import time
import urllib.error
import urllib.request

import pytest
from helpers import BMS, Run, scenario, wait_for
from playwright.sync_api import expect, sync_playwright

from bms.dashboard import packs
from bms.outputs.fields import cell_columns, pack_payload

MARKUP = '<img src=x onerror="document.title=1">'


def payloads(cells):
    steps = [
        {"do": "rest", "hours": 0.5},
        {"do": "drive", "until_soc": 0.07},
        {"do": "rest", "hours": 0.5},
        {"do": "charge", "hours": 1},
    ]
    run = Run(scenario(steps, 30, cells=cells, soc=0.9, soh=0.88))
    return pack_payload(run.snapshots[-1]), cell_columns(run.snapshots[-1])


@pytest.fixture
def address(broker):
    command = [*BMS, "dashboard", "--broker", f"127.0.0.1:{broker.port}", "--port", "0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            url = server.stdout.readline().split()[1]
            wait_for(lambda: json.load(urllib.request.urlopen(url + "api/packs"))["connected"])
            time.sleep(0.2)
            yield url
        finally:
            server.terminate()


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
        page, problems = browser.new_page(), []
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
        publish("a/state", state | {"name": "Garage", "time_s": 1.7e9 + 10 * second})
    publish("a/cells", cells)
    publish("a/event", {"time_s": 1.7e9, "kind": "rest", "text": "The pack has rested."})
    expect(page.locator(".soc")).to_contain_text(f"± {2 * state['soc_sigma_pct']:.1f}"[:3])
    page.get_by_text("Garage").click()
    page.reload()
    expect(page.locator("tr.dominant")).to_contain_text(f"{state['dominant_cell']} ◆")
    expect(page.locator("rect.held")).to_have_count(count)
    expect(page.locator("circle.dominant")).to_have_count(4)
    expect(page.get_by_text("The pack has rested.")).to_be_visible()
    assert page.evaluate("document.querySelector('.uplot').parentNode.plot.data[0].length") == 3
    assert page.evaluate("document.documentElement.scrollWidth") <= width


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
    page.locator("a.card").first.click()
    expect(page.locator(".event")).to_have_text(MARKUP)
    expect(page.locator("main img")).to_have_count(0)
    page.evaluate("location.hash = 'pack=junk'")
    expect(page.locator("h2")).to_have_text("junk")


def test_a_hundred_packs(page, publish):
    state, _ = payloads(4)
    for soc_pct in (10, 77.7):
        for number in range(100):
            publish(f"p{number}/state", state | {"soc_pct": soc_pct})
        expect(page.get_by_text(f"{soc_pct:.1f} %")).to_have_count(100)


def test_it_is_read_only_and_local(address):
    assert address.startswith("http://127.0.0.1:")
    for options, status in (({"data": b"x"}, 405), ({"headers": {"Host": "other.example"}}, 403)):
        with pytest.raises(urllib.error.HTTPError, match=str(status)):
            urllib.request.urlopen(urllib.request.Request(address + "api/packs", **options))


def test_history_is_bounded_and_a_quiet_pack_goes_stale(monkeypatch):
    known = packs.Packs()
    for minute in range(30_000):
        known.take("a", "state", b'{"status": "ok", "time_s": %d}' % (60 * minute), False)
        known.take("a", "event", b"{}", False)
    detail = known.by_id["a"].detail()
    assert len(detail["trends"]["time_s"]) <= packs.MOST_POINTS and len(detail["events"]) == packs.MOST_EVENTS
    assert known.by_id["a"].summary(True)["status"] == "ok"
    monkeypatch.setattr(packs, "QUIET_S", 0)
    time.sleep(0.1)
    assert known.by_id["a"].summary(True)["status"] == "stale"
    for number in range(2000):
        known.take(str(number), "availability", b"online", True)
    assert len(known.by_id) == packs.MOST_PACKS
