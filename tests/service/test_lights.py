"""Nothing that an owner does to the service, and no one failed probe, stops the inverter."""

import signal
import socket

import pytest
from helpers import wait_for
from rig import CELLS, Rig


def test_reloads_right_and_wrong(tmp_path, broker):
    heard, answer = broker.listen().heard, tmp_path / "reloaded"

    def reload():
        answer.unlink(missing_ok=True)
        daemon.send_signal(signal.SIGHUP)
        wait_for(answer.exists)
        return answer.read_text()

    with Rig(tmp_path, mqtt=broker.settings()) as rig:
        daemon = rig.start(RUNTIME_DIRECTORY=str(tmp_path))
        assert rig.hears_more(1)[1:] == (20, 100)
        before = wait_for(lambda: (states := heard["bms/test/state"]) and states[-1]["net_charge_ah"] and states[-1])
        rig.configure(most_a=80)
        assert reload() == ""
        assert rig.hears_more().discharge_a == 80
        after = heard["bms/test/state"][-1]
        assert after["net_charge_ah"] < before["net_charge_ah"]
        assert after["soc_pct"] == pytest.approx(before["soc_pct"], abs=1)

        with socket.socket() as closed:
            closed.bind(("127.0.0.1", 0))
            nowhere = {"options": {"host": "127.0.0.1", "port": closed.getsockname()[1]}}
            for changes, cause in (
                ({"tick_hertz": 1}, "tick_hertz: unknown key"),
                ({"cells": CELLS + 1}, "the state of another pack"),
                ({"can": rig.pack.settings | nowhere}, "cannot open can0"),
                ({"signals": {"current": {"signal": "PackCurrent", "not_available": -10}}}, "of Pack.PackCurrent"),
            ):
                rig.configure(most_a=70, **changes)
                assert cause in reload()
        rig.said("the old configuration goes on", 4)
        assert rig.hears_more().discharge_a == 80

        rig.configure(most_a=90, cell={"model": "lfp", "min_v": 2.8, "max_v": 3.55, "capacity_ah": 120})
        assert reload() == ""
        assert rig.hears_more().discharge_a == 90 and heard["bms/test/state"][-1]["rated_ah"] == 120
        rig.assert_the_lights_stayed_on(80)
        assert set(heard["bms/test/availability"]) == {"online"}

        daemon.terminate()
        assert daemon.wait(20) == 0
        wait_for(lambda: rig.limits[-1][1:] == (0, 0))


def test_a_failed_probe_is_named_and_stays_left_out_through_a_reload(tmp_path):
    with Rig(tmp_path) as rig:
        daemon = rig.start()
        rig.hears_more()
        rig.probes_c = [22, -40]
        rig.said("Thermometer 2 gives no valid reading")
        rig.probes_c = [22, 85]
        rig.hears_more()
        daemon.send_signal(signal.SIGHUP)
        rig.said("Reloaded")
        assert rig.hears_more(7)[1:] == (20, 100)
        rig.assert_the_lights_stayed_on(100)


def test_a_stand_in_bridges_a_restart(tmp_path, broker):
    heard = broker.listen().heard
    with Rig(tmp_path, mqtt=broker.settings()) as rig:
        service = rig.start()
        rig.hears_more()
        stand_in = rig.start("--stand-in")
        rig.said("Ready to stand in")
        service.send_signal(signal.SIGUSR1)
        assert service.wait(20) == 0
        rig.hears_more()
        rig.start()
        assert stand_in.wait(100) == 0
        rig.hears_more()
        rig.said("Restored the state", 2)
        rig.assert_the_lights_stayed_on(100)
    counted_ah = [state["net_charge_ah"] for state in heard["bms/test/state"]]
    assert counted_ah[-1] == pytest.approx(-10 * (rig.limits[-1].time_s - rig.limits[0].time_s) / 3600, abs=0.01)


def test_a_stand_in_that_cannot_see_the_pack_leaves_the_service_alone(tmp_path):
    with Rig(tmp_path) as rig:
        rig.start()
        rig.hears_more(1)
        rig.configure(signals={"current": {"signal": "PackCurrent", "max_age_s": 3, "not_available": -10}})
        assert rig.start("--stand-in").wait(100) == 1
        rig.said("Cannot stand in")
        rig.assert_the_lights_stayed_on(100)


def test_after_a_crash_the_first_limits_are_whole(tmp_path):
    with Rig(tmp_path) as rig:
        daemon = rig.start()
        rig.hears_more()
        daemon.kill()
        daemon.wait()
        rig.start()
        rig.said("Restored the state")
        rig.hears_more()
        assert {limits[1:] for limits in rig.limits} == {(20, 100)}
