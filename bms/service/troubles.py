"""Findings about the service itself, which the engine cannot know of."""

from bms.core.findings import Finding, announce
from bms.core.jobs import Event, Outbox


class Troubles:
    def __init__(self) -> None:
        self.findings: tuple[Finding, ...] = ()

    def update(self, texts: dict[str, str | None], time_s: float, clock_s: float) -> list[Event]:
        """`texts` has what there is to say now, by cause. Returns an event for each that has begun or ended."""
        if not self.findings and not any(texts.values()):
            return []
        since_s = {finding.cause: finding.since_s for finding in self.findings}
        standing = tuple(
            Finding(None, cause, since_s.get(cause, clock_s), 0.0, "", text) for cause, text in texts.items() if text
        )
        outbox = Outbox()
        outbox.time_s = time_s
        announce(outbox, self.findings, standing)
        self.findings = standing
        return outbox.take_events()
