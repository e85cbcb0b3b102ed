"""What the engine hands out besides snapshots: events, and jobs too slow for a tick."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

MOST_EVENTS = 200  # design: that wait to be collected
MOST_JOBS = 8  # design: likewise
ROUTINE = ("rest", "declined", "measurement", "recalibration")  # kinds of event that call for no attention

Result = TypeVar("Result")


@dataclass(frozen=True)
class Event:
    time_s: float
    kind: str
    text: str
    data: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Job(Generic[Result]):
    """`work` reads only its own copy of the data, so it may run on any thread. `apply` runs between ticks."""

    name: str
    work: Callable[[], Result]
    apply: Callable[[Result], None]


class Outbox:
    """Bounded: what nobody collects is dropped, oldest first."""

    def __init__(self) -> None:
        self.time_s = 0.0
        self.events: deque[Event] = deque(maxlen=MOST_EVENTS)
        self.jobs: deque[Job[Any]] = deque(maxlen=MOST_JOBS)
        self.failures: dict[str, Event] = {}  # by the job's name, until it next succeeds

    def say(self, kind: str, text: str, **data: Any) -> None:
        self.events.append(Event(self.time_s, kind, text, data))

    def take_events(self) -> list[Event]:
        return [self.events.popleft() for _ in range(len(self.events))] if self.events else []

    def finish(self, job: Job[Result], result: Callable[[], Result]) -> None:
        """Apply a job's result. A job that raises costs one measurement, not the service."""
        try:
            job.apply(result())
            self.failures.pop(job.name, None)
        except Exception as error:
            self.say("fault", f"The {job.name} failed and was skipped: {error!r}.")
            self.failures.setdefault(job.name, self.events[-1])

    def run_jobs(self) -> None:
        while self.jobs:
            job = self.jobs.popleft()
            self.finish(job, job.work)
