"""Which of several senders of a message to keep to. A sender is a J1939 address, or a bus."""

from collections import Counter
from collections.abc import Hashable
from typing import Generic, TypeVar

STRAY_FRAMES = 3  # a sender that has sent fewer than this gives way to one that has sent
STEADY_FRAMES = 10  # this many

Sender = TypeVar("Sender", bound=Hashable)


class Senders(Generic[Sender]):
    """They rank by when they were first heard, over all messages, so that no two packs' messages are mixed."""

    def __init__(self) -> None:
        self.of: dict[int, list[Sender]] = {}  # by the message's key
        self._ranked: list[Sender] = []
        self._frames: Counter[Sender] = Counter()

    def prefer(self, sender: Sender) -> None:
        """The one that was in use before a restart."""
        self._ranked = [sender, *(other for other in self._ranked if other != sender)]

    def note(self, key: int, sender: Sender, frames: int = 1) -> None:
        senders = self.of.setdefault(key, [])
        if sender not in senders:
            senders.append(sender)
        if sender not in self._ranked:
            self._ranked.append(sender)
        self._frames[sender] += frames
        if len(senders) > 1 and self._frames[sender] >= STEADY_FRAMES:
            for stray in (other for other in senders if self._frames[other] < STRAY_FRAMES):
                self._ranked.remove(stray)
                self._ranked.append(stray)

    def in_use(self, key: int) -> Sender:
        senders = self.of[key]
        return senders[0] if len(senders) == 1 else min(senders, key=self._ranked.index)

    @property
    def first(self) -> Sender | None:
        """Of those that send steadily."""
        return next((sender for sender in self._ranked if self._frames[sender] >= STEADY_FRAMES), None)
