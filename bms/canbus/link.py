"""One CAN interface, kept open through every fault. Threads do the waiting, so the caller never does."""

import errno
import logging
import math
import socket
import struct
import threading
import time
from collections import deque
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from typing import Any

import can
from can.util import cast_from_string

from bms.canbus.encoding import Outgoing
from bms.canbus.frames import ERROR_FRAME, EXTENDED, Frame, Frames
from bms.canbus.ids import Ids
from bms.config.file import Bus
from bms.errors import InputError, nearest

RETRY_S, WAIT_S = 0.5, 0.25
OPENING_S = 5.0  # a start waits this long for the first attempt
REOPEN_AFTER_S = 1.5
MOST_GARBLED = 100  # lines in a row, after which the adapter is opened again
_DIE_SILENTLY = ("socketcan", "socketcand")  # when the link is made again, or the server restarts
_SHAREABLE = ("socketcan", "socketcand", "virtual", "udp_multicast")
_NAMED_CHANNELS = ("socketcan", "socketcand", "virtual", "usb2can")  # the others take digits as a number
GATHER_S = 0.05  # waking costs more than reading. The kernel's default buffer holds this much of a full bus
QUIET_GATHER_S = 0.2  # after a gathering that came at under
QUIET_HZ = 200  # so many frames a second. That buffer then holds a burst of ten times as many
MOST_WAITING = 100_000
MOST_REQUESTS = 4  # that wait to be sent
MOST_FILTERS = 512  # the kernel's limit
_SO_MEMINFO, _BUS_OFF = 55, 0x40
_GARBLED = can.Message(is_error_frame=True)
log = logging.getLogger(__name__)


def _arguments(settings: Bus, masks: Mapping[int, int] | None) -> dict[str, Any]:
    arguments: dict[str, Any] = {"bitrate": settings.bitrate} if settings.bitrate else {}
    if settings.fd or settings.interface == "socketcan":  # a SocketCAN socket takes both kinds at no cost
        arguments["fd"] = True
    if settings.data_bitrate and settings.interface != "socketcan":
        arguments["data_bitrate"] = settings.data_bitrate
    if settings.interface == "socketcan" and masks is not None and len(masks) <= MOST_FILTERS:
        arguments["can_filters"] = [
            {"can_id": key & ~EXTENDED, "can_mask": mask, "extended": bool(key & EXTENDED)}
            for key, mask in (masks or {EXTENDED | 0x1FFFFFFF: 0x1FFFFFFF}).items()
        ]
    return arguments | {name: cast_from_string(text) for name, text in settings.options.items()}


def open_bus(settings: Bus, masks: Mapping[int, int] | None = None) -> can.BusABC:
    """With `masks` by key, SocketCAN drops all other ids in the kernel.

    Raises InputError for what no retry can mend, and OSError or can.CanError if the bus is not there just now.
    """
    interface, channel, arguments = settings.interface, settings.channel, _arguments(settings, masks)
    if interface not in can.VALID_INTERFACES:
        raise InputError(f"python-can has no interface {interface}. {nearest(interface, can.VALID_INTERFACES)}")
    numbered = channel.isdecimal() and interface not in _NAMED_CHANNELS
    try:
        if interface == "socketcand" and {"host", "port"} <= set(arguments):
            # Its driver would spin for ten seconds on a refused connection.
            socket.create_connection((str(arguments["host"]), arguments["port"]), OPENING_S).close()
        bus = can.Bus(int(channel) if numbered else channel, interface, ignore_config=True, **arguments)
    except (can.CanInterfaceNotImplementedError, NotImplementedError, ImportError, NameError) as error:
        fix = "Install bms again with its `serial` extra" if "serial" in str(error) else "Install its driver"
        raise InputError(f"{interface} cannot work here ({error}). {fix}.") from None
    except (TypeError, ValueError, OverflowError) as error:
        if isinstance(error, can.CanError | OSError):
            raise
        raise InputError(
            f"{interface} refuses its settings ({error}). Check `channel`, `bitrate` and `options`."
        ) from None
    if isinstance(raw := getattr(bus, "socket", None), socket.socket):
        raw.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 21)
    return bus


def _kernel_drops(bus: can.BusABC | None) -> int:
    with suppress(AttributeError, OSError, struct.error):
        return int(struct.unpack("9I", bus.socket.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, 36))[8])  # type: ignore[union-attr]
    return 0


def _next_message(bus: can.BusABC, wait_s: float) -> can.Message | None:
    """A line that a serial adapter's driver cannot parse is an error frame. The adapter itself is sound."""
    try:
        return bus.recv(wait_s)
    except (ValueError, LookupError, can.CanOperationError) as error:
        if isinstance(error.__cause__, UnicodeDecodeError) and hasattr(bus, "flush"):
            bus.flush()  # slcan's driver would keep those bytes, and fail on every later line
        elif isinstance(error, can.CanError):
            raise
        return _GARBLED


class Link:
    """`stamp` gives a received message its time. With `masks` empty, the link only sends; with None, it hears all."""

    def __init__(self, settings: Bus, masks: Mapping[int, int] | None, stamp: Callable[[can.Message], float]) -> None:
        self.settings, self._masks, self._stamp = settings, masks, stamp
        self._bus: can.BusABC | None = None
        self._received: deque[Frame] = deque(maxlen=MOST_WAITING)
        self._outgoing: dict[int, Sequence[Outgoing]] = {}  # by the first id, so newer values replace unsent ones
        self._stopping, self._sendable, self._tried = threading.Event(), threading.Event(), threading.Event()
        self._receiver = threading.Thread(target=self._keep_receiving, daemon=True)
        self._sender, self._finishing = threading.Thread(target=self._keep_sending, daemon=True), False
        self._earlier_drops = self.reconnections = self.unsent = 0
        self.fault: str | None = None
        self._refusal: InputError | None = None
        self._has_worked = False
        self._taps: dict[Callable[[Outgoing], None], Collection[int]] = {}
        self._requests: deque[Outgoing] = deque(maxlen=MOST_REQUESTS)
        self.echoes = settings.interface == "udp_multicast"  # it hears its own frames
        self.gather_s = GATHER_S if settings.interface == "socketcan" else 0.0  # the kernel stamps what it keeps

    @property
    def kernel_drops(self) -> int:
        return self._earlier_drops + _kernel_drops(self._bus)

    @property
    def shareable(self) -> bool:
        """Whether two processes can have it open at once."""
        return self.settings.interface in _SHAREABLE

    def hear(self, masks: Mapping[int, int]) -> None:
        """These too."""
        before = self._masks or {}
        self._masks = {**before, **{key: mask & before.get(key, mask) for key, mask in masks.items()}}
        if (bus := self._bus) and self._masks != before:
            with suppress(OSError, ValueError, can.CanError):  # it is being closed, and will be opened with these
                bus.set_filters(_arguments(self.settings, self._masks).get("can_filters"))

    def start(self, wait: bool = True) -> None:
        """Does nothing to a link that has been started."""
        if self._receiver.ident is None:
            self._receiver.start()
            self._sender.start()
        if wait:
            self.wait_for_attempt()
            self.check()

    def wait_for_attempt(self) -> None:
        self._tried.wait(OPENING_S)

    def check(self) -> None:
        """Raises the error that no retry can mend, if there has been one."""
        if self._refusal:
            raise self._refusal

    def stop_sending(self) -> None:
        """The last frames go out, and then it begins to close."""
        self._finishing = True
        self._sendable.set()
        self._join(self._sender)
        self._stopping.set()

    def stop(self) -> None:
        self.stop_sending()
        self._join(self._receiver)

    @staticmethod
    def _join(thread: threading.Thread) -> None:
        if thread.is_alive():
            thread.join(2)

    def take(self, until_s: float = math.inf) -> list[Frame]:
        pop = self._received.popleft
        frames = [pop() for _ in range(len(self._received))]
        while frames and frames[-1][0] > until_s:
            self._received.appendleft(frames.pop())
        return frames

    def send(self, frames: Sequence[Outgoing]) -> None:
        if frames:
            self._outgoing[frames[0][0]] = frames
            self._sendable.set()

    def send_and_hear(self, frame: Outgoing) -> None:
        """For a request, by which its reply is dated. It is taken as if it had been received."""
        if not self.echoes:
            self._received.append((self._stamp(can.Message()), *frame))
        self._requests.append(frame)
        self._sendable.set()

    def tap(self, keys: Collection[int], hear: Callable[[Outgoing], None]) -> None:
        """`hear` gets each frame with one of these keys at once, on the receiving thread."""
        self._taps = self._taps | {hear: keys}

    def untap(self, hear: Callable[[Outgoing], None]) -> None:
        self._taps = {other: keys for other, keys in self._taps.items() if other != hear}

    def _tell_taps(self, key: int, data: bytes) -> None:
        for hear, keys in self._taps.items():
            if key in keys:
                hear((key, data))

    def _failed(self, error: Exception) -> None:
        if self.fault is None:
            log.warning("CAN %s: %s. Trying again; is the link there, and up?", self.settings.channel, error)
        self.fault = str(error)

    def _open(self) -> None:
        try:
            self._bus, self._has_worked = open_bus(self.settings, self._masks), True
        except Exception as error:  # each driver raises its own kinds
            if isinstance(error, InputError) and not self._has_worked:
                self._refusal = error
            else:
                self._failed(error)
        self._tried.set()

    def _receive(self, bus: can.BusABC) -> None:
        """Until the link has been silent for so long that the socket may be dead."""
        append, stamp, stopping, silent_s = self._received.append, self._stamp, self._stopping.is_set, 0.0
        wait_s, time_s, gathered, garbled = WAIT_S, -math.inf, 0, 0
        while not stopping() and (silent_s < REOPEN_AFTER_S or self.settings.interface not in _DIE_SILENTLY):
            message = _next_message(bus, wait_s)
            garbled = garbled + 1 if message is _GARBLED else 0
            if garbled > MOST_GARBLED:
                raise can.CanOperationError("nothing that the adapter sends can be read")
            if self.fault is not None:
                log.info("CAN %s is back", self.settings.channel)
                self.fault, self.reconnections = None, self.reconnections + 1
            if message is None:
                silent_s += wait_s
                if not wait_s:
                    is_quiet = gathered < QUIET_HZ * self.gather_s and not self._taps
                    self.gather_s = QUIET_GATHER_S if is_quiet else GATHER_S
                    self._stopping.wait(self.gather_s)
                wait_s, gathered = WAIT_S, 0
                continue
            age_s = 0.0
            if self.gather_s:  # the kernel's stamp is by the wall clock, which may have stepped
                wait_s, age_s = 0.0, min(max(time.time() - message.timestamp, 0.0), 2 * self.gather_s)
                gathered += 1
            time_s = max(stamp(message) - age_s, time_s)
            if message.is_error_frame:
                append((time_s, ERROR_FRAME, b""))
                if message.arbitration_id & _BUS_OFF:
                    log.warning(
                        "CAN %s is bus-off. It restarts by itself if the link has restart-ms set", self.settings.channel
                    )
            else:
                silent_s = 0.0
                key = message.arbitration_id | EXTENDED * message.is_extended_id
                append((time_s, key, message.data))
                if self._taps:
                    self._tell_taps(key, bytes(message.data))

    def _keep_receiving(self) -> None:
        self._open()
        while self._bus or not (self._stopping.is_set() or self._refusal):
            if (bus := self._bus) is None:
                if not self._stopping.wait(RETRY_S):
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
        while self._outgoing or not self._finishing:  # the last frames go out too
            self._sendable.wait()
            self._sendable.clear()
            frames = [self._requests.popleft() for _ in range(len(self._requests))]
            frames += [frame for first in list(self._outgoing) for frame in self._outgoing.pop(first)]
            for done, frame in enumerate(frames):
                if not self._send_one(*frame):
                    self.unsent += len(frames) - done
                    break


def together(taken: Mapping[Link, list[Frame]], ids: Ids | None) -> Frames:
    """What one pack's buses have received, in order of time. Strict ids raise TwoSendersError."""
    if len(taken) == 1:
        return Frames.of(*taken.values())
    frames = [f for link in taken for f in taken[link] if ids is None or ids.accepts(f[1], link.settings.channel)]
    return Frames.of(sorted(frames, key=lambda frame: frame[0]))
