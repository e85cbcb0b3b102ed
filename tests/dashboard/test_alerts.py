"""Alerts, through Apprise, to a server of our own."""

import asyncio
import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from helpers import dashboard, fetched, wait_for

from bms.dashboard import alerts, packs
from bms.dashboard.database import open_database
from bms.dashboard.history import History
from bms.dashboard.services import Services

SECRET = "s3cr3t"
HOT = {"name": "high_temperature", "level": "critical", "text": "It is hot."}
LEAK = {"cell": 2, "cause": "self_discharge", "since_s": 1, "text": "Cell 2 leaks."}


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        message = json.loads(self.rfile.read(int(self.headers["Content-Length"])))["message"]
        self.server.asked.set()
        self.server.awake.wait()
        self.server.told += [message] * (self.server.status == 200)
        self.send_response(self.server.status)
        self.end_headers()

    def log_message(self, *_):
        pass


@pytest.fixture
def service(tmp_path):
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.told, server.status, server.path = [], 200, tmp_path / "alerts.txt"
        server.asked, server.awake = threading.Event(), threading.Event()
        server.awake.set()
        server.url = f"json://127.0.0.1:{server.server_port}/{SECRET}?rto=60"
        server.path.write_text(f"# mine\n\n{server.url}\n")
        server.path.chmod(0o600)
        threading.Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
        yield server
        server.awake.set()
        server.shutdown()


class Watch:
    """The alerts of one dashboard, on a clock of the test's own."""

    def __init__(self, service, monkeypatch):
        self.now_s, self._service, self._database = 0.0, service, None
        for module in (alerts, packs):
            monkeypatch.setattr(module, "time", self)
        self.restart()

    def monotonic(self):
        return self.now_s

    def restart(self):
        if self._database:
            self.packs.save()
            self._database.close()
        self._database = open_database(self._service.path.with_suffix(".sqlite"))
        self.packs = packs.Packs(History(self._database))
        self._alerts = alerts.Alerts(self.packs, self._database, Services(self._service.path, 300))

    def run(self, seconds, **state):
        """Without a state, the pack is silent. Returns what was told meanwhile."""
        before = len(self._service.told)
        for _ in range(seconds // 10):
            self.now_s += 10
            if state:
                self.packs.take("a", "state", json.dumps({"name": "Shed", "status": "ok"} | state).encode(), False)
            asyncio.run(self._alerts.look(self.now_s))
        return self._service.told[before:]


@pytest.fixture
def watch(service, monkeypatch):
    return Watch(service, monkeypatch)


def test_each_begins_and_ends_once_also_across_a_restart(watch):
    assert watch.run(100, alarms=[HOT | {"level": "warning"}]) == []
    assert watch.run(100, alarms=[HOT], findings=[LEAK]) == ["Shed: Critical: It is hot.\nShed: Cell 2 leaks."]
    watch.restart()
    assert watch.run(100) + watch.run(100, alarms=[HOT], findings=[LEAK]) == []
    assert watch.run(100, findings=[LEAK]) == ["Ended: Shed: Critical: It is hot."]
    (silent,) = watch.run(1000)
    watch.restart()
    assert "gone silent" in silent and watch.run(1000) == []
    assert watch.run(100, findings=[LEAK]) == [f"Ended: {silent}"]


def test_a_pack_without_readings_is_silent_though_its_daemon_speaks(watch):
    (told,) = watch.run(1000, status="stale", alarms=[HOT | {"name": "stale_data"}])
    assert "gone silent" in told


def test_the_rate_is_bounded_and_the_last_word_is_true(watch):
    told = []
    for _ in range(18):
        told += watch.run(100, alarms=[HOT]) + watch.run(100, alarms=[])
    assert len(told) <= alerts.BURST + 3600 / alerts.REFILL_S
    assert [*told, *watch.run(1200, alarms=[])][-1].startswith(("Ended", "Came and went"))


def test_what_a_dead_service_missed_is_sent_later_and_its_url_is_not_logged(watch, service, caplog):
    caplog.set_level("DEBUG", "apprise")
    service.status = 500
    assert watch.run(20, alarms=[HOT]) + watch.run(100, alarms=[]) == []
    service.status = 200
    assert watch.run(100, alarms=[]) == ["Came and went: Shed: Critical: It is hot."]
    assert "line 3" in caplog.text and SECRET not in caplog.text


@pytest.mark.parametrize("form", ["text", "html"])
def test_a_name_stays_text(service, monkeypatch, form):
    service.path.write_text(f"{service.url}&format={form}")
    (told,) = Watch(service, monkeypatch).run(10, name="<b>@everyone\nx", findings=[LEAK])
    assert "everyone" in told and not {"<", "@", "\n"} & set(told)


def test_the_command_sends_a_test_and_keeps_a_wrong_url_to_itself(bms, service):
    assert bms("dashboard", "--alerts", service.path, "--test-alert").status == 0 and "test" in service.told[0]
    service.status = 500
    assert bms("dashboard", "--alerts", service.path, "--test-alert").status == 1
    service.path.write_text(f"nosuch://{SECRET}")
    refused = bms("dashboard", "--alerts", service.path, "--test-alert")
    assert refused.status == 2 and "line 1" in refused.err and SECRET not in refused.err


def test_a_service_that_hangs_delays_nothing(broker, service):
    service.awake.clear()
    client = broker.listen()
    with dashboard(broker, "--alerts", service.path) as url:
        client.publish("bms/a/state", json.dumps({"status": "ok", "alarms": [HOT]}))
        assert service.asked.wait(30)
        client.publish("bms/a/state", json.dumps({"status": "ok", "soc_pct": 7}))
        wait_for(lambda: fetched(url + "api/packs")["pack"]["soc_pct"] == 7)
        assert not service.told
        service.awake.set()
        assert wait_for(lambda: service.told) == ["a: Critical: It is hot."]
