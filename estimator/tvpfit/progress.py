"""Progress, reported between chunks of compiled work. A callback that raises stops the run."""

import math
from collections.abc import Callable
from time import monotonic

_QUIET_SECONDS = 0.05
# Before anything has been timed, a stage is expected to last this long.
_FIRST_STAGE_SECONDS = 1.0
# The pace of less than this share of a job says nothing of the rest.
_LEAST_FOR_A_PACE = 0.01


class Progress:
    """The share of the job that is done. What is reported never goes back.

    It also adds up `work`, a measure of effort that is the same on every machine. Searches are bounded by that and
    never by the clock, so that a seed gives the same answer everywhere. A unit is about a microsecond.
    """

    def __init__(self, callback: Callable[[float], None] | None = None) -> None:
        self.work = 0.0
        self._callback = callback
        self._reported = 0.0
        self._span = (0.0, 0.0)
        self._start = 0.0
        self._stop = 1.0
        self._expected_seconds = _FIRST_STAGE_SECONDS
        self._job_began = self._stage_began = self._last_spoke = monotonic()

    def span(self, share: float) -> None:
        """Begin the next large part of the job, which usually takes this share of its time."""
        _, planned = self._span
        self._span = (planned, min(planned + share, 1.0))
        self.stage(1.0)

    def stage(self, share: float, seconds: float = _FIRST_STAGE_SECONDS) -> None:
        """Begin a step that usually ends this `share` of the way through the span.

        The pace so far says how long it will take. For the job's first step, `seconds` is a guess.
        """
        first, last = self._span
        self._start = self._reported
        self._stop = first + share * (last - first)
        self._stage_began = monotonic()
        self._expected_seconds = seconds
        if self._start > _LEAST_FOR_A_PACE:
            pace = (self._stage_began - self._job_began) / self._start
            self._expected_seconds = max(pace * (self._stop - self._start), _QUIET_SECONDS)

    def reach(self, share: float) -> None:
        """This share of the stage is done."""
        self._reported = max(self._reported, self._start + share * (self._stop - self._start))
        if self._callback and monotonic() - self._last_spoke > _QUIET_SECONDS:
            self._last_spoke = monotonic()
            self._callback(self._reported)

    def tick(self, work: float = 0.0) -> None:
        """For a stage whose length is not known: follow the clock, and slow down as the stage overruns."""
        self.work += work
        elapsed = monotonic() - self._stage_began
        overrun = elapsed / self._expected_seconds
        self.reach(overrun / math.hypot(1, overrun))

    def finish(self) -> None:
        if self._callback:
            self._callback(1.0)
