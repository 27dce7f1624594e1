"""Progress, reported between chunks of compiled work. A callback that raises stops the run."""

import math
from collections.abc import Callable
from time import monotonic

_QUIET_SECONDS = 0.05


class Progress:
    """A share of the whole run, from `start` to `stop`. What is reported never goes back."""

    def __init__(self, callback: Callable[[float], None] | None = None) -> None:
        self._callback = callback
        self._start = self._reported = 0.0
        self._stop = 1.0
        self._began = self._spoke = monotonic()

    def stage(self, stop: float) -> None:
        """Begin the next part of the work, which ends at `stop`."""
        self._start, self._stop, self._began = self._reported, stop, monotonic()

    def reach(self, share: float) -> None:
        self._reported = max(self._reported, self._start + share * (self._stop - self._start))
        if self._callback and (now := monotonic()) - self._spoke > _QUIET_SECONDS:
            self._spoke = now
            self._callback(self._reported)

    def tick(self) -> None:
        """For a search, whose length is not known: creep towards the end of the stage."""
        self.reach(1 - 1 / math.sqrt(1 + monotonic() - self._began))

    def finish(self) -> None:
        if self._callback:
            self._callback(1.0)
