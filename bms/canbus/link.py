"""One CAN interface, kept open through every fault. Threads do the waiting, so the caller never does."""

import errno
import logging
import socket
import struct
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import can

from bms.canbus.encoding import Outgoing
from bms.canbus.frames import ERROR_FRAME, EXTENDED, Frame, Frames
from bms.config import Bus
from bms.errors import InputError, nearest

RETRY_S = 1.0
REOPEN_AFTER_S = 3.0  # a SocketCAN link that was deleted and made again is silent on the old socket
MOST_WAITING = 100_000
MOST_FILTERS = 512  # the kernel's limit
_SO_MEMINFO, _BUS_OFF = 55, 0x40
log = logging.getLogger(__name__)


def open_bus(settings: Bus, keys: Sequence[int] | None = None) -> can.BusABC:
    """With `keys`, SocketCAN drops all other ids in the kernel. Raises OSError or can.CanError if it is not there."""
    if settings.interface not in can.VALID_INTERFACES:
        raise InputError(
            f"python-can has no interface {settings.interface}. {nearest(settings.interface, can.VALID_INTERFACES)}"
        )
    options: dict[str, Any] = {"bitrate": settings.bitrate} if settings.bitrate else {}
    if settings.fd or settings.interface == "socketcan":  # a SocketCAN socket takes both kinds at no cost
        options["fd"] = True
    if settings.interface == "socketcan" and keys is not None and len(keys) <= MOST_FILTERS:
        options["can_filters"] = [
            {
                "can_id": key & ~EXTENDED,
                "can_mask": 0x1FFFFFFF if key & EXTENDED else 0x7FF,
                "extended": bool(key & EXTENDED),
            }
            for key in keys or [EXTENDED | 0x1FFFFFFF]
        ]
    bus = can.Bus(settings.channel, settings.interface, ignore_config=True, **options)
    if isinstance(raw := getattr(bus, "socket", None), socket.socket):
        raw.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 21)
    return bus


def _kernel_drops(bus: can.BusABC | None) -> int:
    with suppress(AttributeError, OSError, struct.error):
        return int(struct.unpack("9I", bus.socket.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, 36))[8])  # type: ignore[union-attr]
    return 0


class Link:
    """`stamp` gives a received message its time. With `keys` empty, the link only sends; with None, it hears all."""

    def __init__(self, settings: Bus, keys: Sequence[int] | None, stamp: Callable[[can.Message], float]) -> None:
        self.settings, self._keys, self._stamp = settings, keys, stamp
        self._bus: can.BusABC | None = None
        self._received: deque[Frame] = deque(maxlen=MOST_WAITING if keys is None or keys else 0)
        self._outgoing: deque[Sequence[Outgoing]] = deque(maxlen=1)  # newer values replace unsent ones
        self._stopping, self._sendable = threading.Event(), threading.Event()
        self._threads = [
            threading.Thread(target=work, daemon=True) for work in (self._keep_receiving, self._keep_sending)
        ]
        self._earlier_drops = self.reconnections = self.unsent = 0
        self.fault: str | None = None

    @property
    def kernel_drops(self) -> int:
        return self._earlier_drops + _kernel_drops(self._bus)

    def start(self) -> None:
        self._open()
        for thread in self._threads:
            thread.start()

    def stop(self) -> None:
        self._stopping.set()
        self._sendable.set()
        for thread in self._threads:
            if thread.is_alive():
                thread.join(2)

    def take(self) -> Frames:
        pop = self._received.popleft
        return Frames.of([pop() for _ in range(len(self._received))])

    def send(self, frames: Sequence[Outgoing]) -> None:
        self._outgoing.append(frames)
        self._sendable.set()

    def _failed(self, error: Exception) -> None:
        if self.fault is None:
            log.warning(
                "CAN %s: %s. Trying again every second; is the link there, and up?", self.settings.channel, error
            )
        self.fault = str(error)

    def _open(self) -> None:
        try:
            self._bus = open_bus(self.settings, self._keys)
        except InputError:
            raise
        except Exception as error:  # each driver raises its own kinds
            self._failed(error)

    def _receive(self, bus: can.BusABC) -> None:
        """Until the link has been silent for so long that the socket may be dead."""
        append, stamp, stopping, silent_s = self._received.append, self._stamp, self._stopping.is_set, 0.0
        while not stopping() and (silent_s < REOPEN_AFTER_S or self.settings.interface != "socketcan"):
            message = bus.recv(0.25)
            if self.fault is not None:
                log.info("CAN %s is back", self.settings.channel)
                self.fault, self.reconnections = None, self.reconnections + 1
            if message is None:
                silent_s += 0.25
            elif message.is_error_frame:
                append((stamp(message), ERROR_FRAME, b""))
                if message.arbitration_id & _BUS_OFF:
                    log.warning(
                        "CAN %s is bus-off. It restarts by itself if the link has restart-ms set", self.settings.channel
                    )
            else:
                silent_s = 0.0
                append((stamp(message), message.arbitration_id | EXTENDED * message.is_extended_id, message.data))

    def _keep_receiving(self) -> None:
        while not self._stopping.is_set():
            if (bus := self._bus) is None:
                self._stopping.wait(RETRY_S)
                self._open()
                continue
            try:
                self._receive(bus)
                if not self._stopping.is_set():
                    self._open()  # before the old one closes, so that sending never pauses
            except Exception as error:
                self._failed(error)
            self._earlier_drops += _kernel_drops(bus)
            if self._bus is bus:
                self._bus = None
            with suppress(Exception):
                bus.shutdown()

    def _send_one(self, key: int, data: bytes) -> bool:
        message = can.Message(arbitration_id=key & ~EXTENDED, is_extended_id=bool(key & EXTENDED), data=data)
        problem: object = "the link is not open"
        for _ in range(3):  # a controller's queue may be shorter than our set of frames
            try:
                if bus := self._bus:
                    bus.send(message, timeout=0.01)
                    return True
            except Exception as error:
                full = getattr(error, "error_code", None) == errno.ENOBUFS
                problem = "the transmit queue is full; is another node there to acknowledge?" if full else error
            time.sleep(0.005)
        if self.fault is None:
            log.warning("CAN %s: cannot send: %s", self.settings.channel, problem)
        return False

    def _keep_sending(self) -> None:
        while self._sendable.wait() and not self._stopping.is_set():
            self._sendable.clear()
            frames = self._outgoing.popleft() if self._outgoing else ()
            for done, frame in enumerate(frames):
                if not self._send_one(*frame):
                    self.unsent += len(frames) - done
                    break
