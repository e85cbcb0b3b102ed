"""Asking a battery for its readings. It sends only the profile's requests, and gives way to any other tester.

The replies are decoded where any tester's are. This thread hears them only to send flow control, and to keep its pace.
"""

import logging
import math
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from queue import Empty, SimpleQueue

from bms.canbus.encoding import Outgoing
from bms.canbus.frames import key_of
from bms.canbus.link import Link
from bms.canbus.mapping import Mapping
from bms.canbus.transport import NEGATIVE, PENDING, Transport
from bms.config.file import Config

BETWEEN_S = 0.05  # the least time from a reply to the next request
ANSWER_S = 1.0  # that is waited for each frame of a reply,
LONGEST_ANSWER_S = 5.0  # and for all of it, if the battery asks for time
MOST_SILENCES = 3  # in a row, which end a round
LONGEST_PERIOD_S = 60.0  # between rounds, while none is answered
ECHO_S = 0.5  # some interfaces hand our own frames back, within this time
LEAVE_S = 2.0  # for which one call of `allow` holds
log = logging.getLogger(__name__)


class _InterruptedError(Exception):
    """The round must end here."""


class Poller:
    def __init__(self, config: Config, mapping: Mapping, link: Link) -> None:
        assert config.profile and mapping.diagnostics
        self._link = link
        self._settings = settings = mapping.diagnostics
        self._requests = requests = mapping.requests
        self._cell_count = mapping.cell_count
        # A pack that is never meant to sleep may be driving an inverter, and is asked again as soon as it can answer.
        self._longest_period_s = 0.0 if config.battery and config.battery.poll_at_rest else LONGEST_PERIOD_S
        request_shift = config.address_shift * config.profile.address.request_step if config.profile.address else 0
        self._frame_keys = {
            key: key_of(request.frame_id + request_shift, False)
            for key, request in requests.items()
            if request.frame_id is not None
        }
        transports = [Transport(channel, settings, self._send) for channel in settings.channels]
        self._transport = transports[0] if transports else None
        self._request_keys = {*self._frame_keys.values(), *(transport.request_key for transport in transports)}
        self.keys = {*self._request_keys, *self._frame_keys, *(transport.reply_key for transport in transports)}
        self._heard: SimpleQueue[Outgoing | None] = SimpleQueue()
        self._sent: deque[tuple[float, Outgoing]] = deque(maxlen=8)
        self._allowed_until_s = self._yield_until_s = -math.inf
        self._stopping = False
        self._thread = threading.Thread(target=self._keep_asking, daemon=True)
        self.requests = self.unanswered = 0

    def start(self) -> None:
        self._yield_until_s = time.monotonic() + self._settings.listen_s
        self._link.tap(self.keys, self._heard.put)
        self._thread.start()

    def stop(self) -> None:
        self._stopping = True
        self._link.untap(self._heard.put)
        self._heard.put(None)

    def allow(self, for_s: float = LEAVE_S) -> None:
        """It asks only while it is told again and again that it may."""
        self._allowed_until_s = time.monotonic() + for_s

    @property
    def _may_ask(self) -> bool:
        return not self._stopping and self._yield_until_s <= time.monotonic() < self._allowed_until_s

    def _send(self, frame: Outgoing) -> None:
        self._sent.append((time.monotonic(), frame))
        self._link.send_and_hear(frame)

    def _notice_tester(self, frame: Outgoing) -> None:
        now_s = time.monotonic()
        if self._link.echoes and any(frame == own and now_s - sent_s < ECHO_S for sent_s, own in self._sent):
            return
        if now_s > self._yield_until_s + self._settings.listen_s or self._may_ask:
            log.info("Another tester is asking the battery, so bms only listens")
        self._yield_until_s = now_s + self._settings.yield_s

    def _frames(self, for_s: float) -> Iterator[Outgoing]:
        """The battery's, as they come."""
        end_s = time.monotonic() + for_s
        with suppress(Empty):
            while not self._stopping and (left_s := end_s - time.monotonic()) > 0:
                frame = self._heard.get(timeout=left_s)
                if frame and frame[0] in self._request_keys:
                    self._notice_tester(frame)
                elif frame:
                    yield frame

    def _wait(self, for_s: float) -> None:
        deque(self._frames(for_s), maxlen=0)

    def _exchange(self, send: Callable[[], None], take: Callable[[int, bytes], bytes]) -> bytes:
        """Send one request, and return its reply; empty if none came."""
        self._wait(BETWEEN_S)
        if not self._may_ask:
            raise _InterruptedError
        self.requests += 1
        send()
        end_s = time.monotonic() + LONGEST_ANSWER_S
        wait_s = ANSWER_S
        while frame := next(self._frames(min(wait_s, end_s - time.monotonic())), None):
            if not self._may_ask:
                raise _InterruptedError
            reply = take(*frame)
            if reply[:1] == bytes([NEGATIVE]) and reply[2:] == bytes([PENDING]):
                wait_s = LONGEST_ANSWER_S
            elif reply:
                return reply
        return b""

    def _ask(self, request: bytes) -> bool:
        """True if it was answered, and not refused."""
        transport = self._transport
        assert transport
        return self._exchange(lambda: transport.ask(request), transport.take)[:1] not in (b"", bytes([NEGATIVE]))

    def _ask_with_a_frame(self, reply_key: int) -> bool:
        request = self._frame_keys[reply_key], bytes(8)
        answered = self._exchange(lambda: self._send(request), lambda key, _: b"\1" * (key == reply_key))
        self._wait(BETWEEN_S)  # for the rest of a burst
        return bool(answered)

    def _answers(self) -> Iterator[bool]:
        for key, request in self._requests.items():
            if request.send and request.then:
                for number in range(1, self._cell_count + 1):
                    yield self._ask(request.send + bytes([number])) and self._ask(request.then)
            else:
                yield self._ask(request.send) if request.send else self._ask_with_a_frame(key)

    def _ask_a_round(self) -> bool:
        """True if anything was answered."""
        any_answered = False
        silences = 0
        for answered in self._answers():
            any_answered |= answered
            self.unanswered += not answered
            silences = 0 if answered else silences + 1
            if silences == MOST_SILENCES:
                break
        return any_answered

    def _keep_asking(self) -> None:
        assert self._settings.period_s
        period_s = self._settings.period_s
        while not self._stopping:
            began_s = time.monotonic()
            try:
                longer_s = 0.0 if self._ask_a_round() else min(2 * period_s, self._longest_period_s)
                period_s = max(self._settings.period_s, longer_s)
            except _InterruptedError:
                if time.monotonic() - began_s < 2 * BETWEEN_S:  # nothing was sent
                    self._wait(4 * BETWEEN_S)
                    continue
            self._wait(began_s + period_s - time.monotonic())
