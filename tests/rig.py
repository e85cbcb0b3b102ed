"""The real daemon, in a process of its own, between a scripted pack and a listening inverter.

Both buses are imitations of socketcand on the loopback, which several processes can share, as they can SocketCAN.
"""

import os
import re
import socket
import struct
import subprocess
import threading
import time
from collections import namedtuple
from contextlib import suppress

import numpy as np
from helpers import BMS, wait_for, write_config

Limits = namedtuple("Limits", "time_s charge_a discharge_a")
CELLS = 15


class SharedBus:
    def __init__(self):
        self._listener, self._clients, self.heard = socket.create_server(("127.0.0.1", 0)), [], []
        options = {"host": "127.0.0.1", "port": self._listener.getsockname()[1]}
        self.settings = {"interface": "socketcand", "channel": "can0", "options": options}
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self):
        with suppress(OSError):
            while True:
                threading.Thread(target=self._serve, args=[self._listener.accept()[0]], daemon=True).start()

    def _serve(self, client):
        with client, suppress(OSError):
            for answer in (b"< hi >", b"< ok >"):
                client.sendall(answer)
                if not client.recv(99):
                    return
            client.sendall(b"< ok >")
            self._clients.append((time.monotonic() + 0.1, client))  # its driver wants that answer alone
            text = ""
            while more := client.recv(4096):
                *messages, text = (text + more.decode()).split(">")
                for words in map(str.split, messages):
                    self.heard.append((time.monotonic(), int(words[2], 16), bytes(int(n, 16) for n in words[4:])))

    def send(self, frames):
        text = "".join(f"< frame {key:03X} 1.0 {data.hex()} >" for key, data in frames).encode()
        for from_s, client in self._clients:
            with suppress(OSError):
                client.sendall(text if time.monotonic() > from_s else b"")

    def close(self):
        with self._listener:
            self._listener.shutdown(socket.SHUT_RDWR)


class Rig:
    """Change `probes_c` to script the pack's thermometers."""

    def __init__(self, folder, **more):
        self._folder, self._more, self._processes = folder, more, []
        self.pack, self.inverter, self.probes_c, self._going = SharedBus(), SharedBus(), [22, 23], True
        self.configure()
        threading.Thread(target=self._play, daemon=True).start()

    def configure(self, most_a=100, cells=CELLS, **changes):
        settings = {
            "cell": {"model": "lfp", "min_v": 2.8, "max_v": 3.55},
            "can": self.pack.settings,
            "limits": {"max_charge_a": 20, "max_discharge_a": most_a},
            "inverter": self.inverter.settings | {"protocol": "victron"},
        }
        self.path = write_config(self._folder, cells, max_age_s=3, **settings | self._more | changes)

    def _play(self):
        noise = np.random.default_rng(0)
        while self._going:
            cells = noise.integers(32990, 33010, (CELLS // 3, 3))
            frames = [(0x101, struct.pack("<4H", group, *three)) for group, three in enumerate(cells)]
            frames += [(0x100, struct.pack("<iI", -10_000, 49_500))]
            self.pack.send([*frames, (0x102, struct.pack("<2h", *(10 * probe_c for probe_c in self.probes_c)))])
            time.sleep(0.2)

    def start(self, *options, **environment):
        with (self._folder / "journal").open("a") as journal:
            command = [*BMS, "run", "--config", self.path, *options]
            self._processes.append(subprocess.Popen(command, stderr=journal, env=os.environ | environment))
        return self._processes[-1]

    def said(self, pattern, times=1):
        wait_for(lambda: len(re.findall(pattern, (self._folder / "journal").read_text())) >= times, 200)

    @property
    def limits(self):
        frames = [(time_s, data) for time_s, key, data in list(self.inverter.heard) if key == 0x351]
        return [Limits(time_s, *(n / 10 for n in struct.unpack("<2xhh2x", data))) for time_s, data in frames]

    def hears_more(self, count=2):
        """The last limits, once so many more have come."""
        count += len(self.limits)
        wait_for(lambda: len(self.limits) >= count, 200)
        return self.limits[-1]

    def assert_the_lights_stayed_on(self, least_a):
        time_s, charge_a, discharge_a = np.array(self.limits).T
        assert np.diff(time_s).max() < 2.5
        assert discharge_a.min() >= least_a and charge_a.min() > 0
        alarms = [data[:4] for _, key, data in self.inverter.heard if key == 0x35A]
        assert alarms and not any(byte & 0b01010101 for data in alarms for byte in data)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._going = False
        for process in self._processes:
            process.kill()
            process.wait()
        self.pack.close()
        self.inverter.close()
