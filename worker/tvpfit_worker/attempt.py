"""One attempt at one job: estimate in this thread, while one more keeps the lease and another the limits.

A run is stopped by raising from its progress callback. Where that is not called in time, as inside the compiler or
LAPACK, the outcome is recorded and the process exits; Celery starts another.
"""

import os
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from contextvars import copy_context
from dataclasses import dataclass
from functools import partial

import psutil

from tvpfit.errors import EstimationError, RequestError
from tvpfit_store.broker import Broker, BrokerUnavailable
from tvpfit_store.documents import Documents
from tvpfit_store.jobs import JobStore
from tvpfit_store.logs import log, log_context, log_crash, warn
from tvpfit_store.pieces import Content
from tvpfit_store.records import Claim, DocumentName, Failure, JobGone, Lane
from tvpfit_store.settings import Settings
from tvpfit_store.troubles import DatabaseFull, DatabaseUnavailable, DocumentDamaged

Outputs = dict[DocumentName, Content]
Estimator = Callable[..., Outputs]

# Far more often than the lease needs, as a renewal also stores the progress and notices a cancellation.
_RENEW_SECONDS = 0.4
# A run can overshoot its memory by what it touches in this time.
_GUARD_SECONDS = 0.05
# How long a run has to reach its progress callback, before its process exits instead.
_STOP_GRACE_SECONDS = 1.0
# How long a job may hold up the quick lane, and how long a job in that lane may be kept waiting by it.
_QUICK_TURN_SECONDS = 3.0
_QUICK_WAIT_SECONDS = 1.0
# Long enough for a database to restart or fail over.
_DATABASE_PATIENCE_SECONDS = 600.0
_NO_ROOM = Failure(DatabaseFull.code, f"The result could not be stored. {DatabaseFull.advice} Then submit it again.")


@dataclass(frozen=True)
class HandBack:
    lane: Lane


@dataclass(frozen=True)
class ClaimLost:
    """The job was cancelled, deleted, or given to another worker."""


Stop = Failure | HandBack | ClaimLost


class _Stopped(BaseException):
    """Not an Exception, so that no handler for a failed candidate inside the estimator swallows it."""

    def __init__(self, reason: Stop) -> None:
        self.reason = reason


@dataclass(frozen=True)
class Runner:
    """What one pool process needs in order to run jobs."""

    settings: Settings
    store: JobStore
    broker: Broker
    estimate: Estimator
    shutting_down: Callable[[], bool]

    def run(self, lane: Lane) -> None:
        """The job whose turn it is."""
        if self.shutting_down():
            return
        try:
            claim = self.store.claim(lane, self.settings.lease_seconds)
        except DatabaseUnavailable as error:
            warn("a job is left for the sweeper", cause=error.code, error=str(error))
            return
        if claim:
            with log_context(job_id=claim.job_id, request_id=claim.request_id):
                _Attempt(self, claim).run()


class _Attempt:
    def __init__(self, runner: Runner, claim: Claim) -> None:
        self.runner = runner
        self.claim = claim
        self.store = runner.store
        self.limits = runner.settings.limits
        self.process = psutil.Process()
        self.memory_at_start = self.process.memory_info().rss
        self.started = time.monotonic()
        self.progress = 0.0
        self.stop: Stop | None = None
        self.estimated = threading.Event()
        self.recorded = threading.Event()
        self.recording = threading.Lock()

    def run(self) -> None:
        log("job started", attempt=self.claim.attempt, lane=self.claim.lane)
        for watch in (self._keep_lease, self._guard):
            threading.Thread(target=copy_context().run, args=(watch,), daemon=True).start()
        try:
            outcome = self._estimate()
            self.estimated.set()
            with self.recording:
                self._record(outcome)
        except SystemExit:
            # The pool process itself got SIGTERM, as when an init system signals a whole group.
            self._record(HandBack(self.claim.lane))
            raise
        finally:
            self.estimated.set()
            self.recorded.set()

    def _estimate(self) -> Outputs | Stop:
        read = partial(Documents(self.store.database).get, self.claim.job_id)
        try:
            outputs = self.runner.estimate(self.claim.kind, read, self._report)
        except _Stopped as stopped:
            return stopped.reason
        except EstimationError as error:
            return Failure(error.code, error.message)
        except RequestError as error:
            return Failure("invalid_request", str(error))
        except MemoryError:
            return self._out_of_memory()
        except JobGone:
            return ClaimLost()
        except DocumentDamaged as error:
            warn("a stored document is damaged", error=str(error))
            return Failure(error.code, error.advice)
        except DatabaseUnavailable:
            return HandBack(self.claim.lane)
        except Exception:
            log_crash("job crashed")
            return Failure("internal_error", "This is a fault in tvpfit. The worker's log has it under the job's id.")
        # A job that passed a limit fails even if it then finished.
        return self.stop if isinstance(self.stop, Failure) else outputs

    def _report(self, fraction: float) -> None:
        if self.progress < fraction <= 1:
            self.progress = float(fraction)
        if self.stop is not None:
            raise _Stopped(self.stop)

    def _keep_lease(self) -> None:
        while not self.recorded.wait(_RENEW_SECONDS):
            with suppress(DatabaseUnavailable):
                if not self.store.renew(self.claim, self.runner.settings.lease_seconds, self.progress):
                    self.stop = ClaimLost()
                    return
                if self.stop is None and self._holds_up_quick_jobs():
                    self.stop = HandBack("medium")

    def _holds_up_quick_jobs(self) -> bool:
        overran = self.claim.lane == "quick" and self._seconds() > _QUICK_TURN_SECONDS
        return overran and self.store.holds_up_others(self.claim, _QUICK_WAIT_SECONDS)

    def _guard(self) -> None:
        deadline = None
        while not self.estimated.wait(_GUARD_SECONDS):
            reason = self.stop or self._reason_to_stop()
            if reason is None:
                continue
            self.stop = reason
            if deadline is None:
                deadline = time.monotonic() + _STOP_GRACE_SECONDS
            # In one more second, a run could take gigabytes from its neighbours.
            overdue = time.monotonic() > deadline or reason == self._out_of_memory()
            if overdue and self.recording.acquire(blocking=False):
                try:
                    self._record(reason)
                    warn("the job cannot be stopped in time, so its process exits")
                finally:
                    os._exit(1)

    def _reason_to_stop(self) -> Stop | None:
        if self.process.memory_info().rss - self.memory_at_start > self.limits.memory_mb * 2**20:
            return self._out_of_memory()
        if self._seconds() > self.limits.job_seconds:
            return Failure(
                "time_limit",
                f"The job ran past the limit 'job_seconds' of {self.limits.job_seconds:,}; "
                "use fewer rows, members or terms, or have the limit raised.",
            )
        return HandBack(self.claim.lane) if self.runner.shutting_down() else None

    def _out_of_memory(self) -> Failure:
        return Failure(
            "memory_limit",
            f"The job needed more than the limit 'memory_mb' of {self.limits.memory_mb:,}, or than the machine has; "
            "use fewer rows, members, terms or grid points.",
        )

    def _record(self, outcome: Outputs | Stop) -> None:
        """An answer is worth waiting out a restart of the database. If we give up, the lease runs out.

        Room on a disk does not come back by waiting, and a second run would not fit either.
        """
        deadline = time.monotonic() + _DATABASE_PATIENCE_SECONDS
        while True:
            try:
                return self._write(outcome)
            except DatabaseUnavailable as error:
                warn("outcome not stored", cause=error.code, error=str(error))
                if isinstance(error, DatabaseFull) and isinstance(outcome, dict):
                    outcome = _NO_ROOM
                    continue
                if time.monotonic() > deadline or self.runner.shutting_down():
                    return
                time.sleep(1)

    def _write(self, outcome: Outputs | Stop) -> None:
        seconds = round(self._seconds(), 3)
        if isinstance(outcome, dict) and self.store.succeed(self.claim, outcome):
            log("job succeeded", seconds=seconds)
        elif isinstance(outcome, Failure) and self.store.fail(self.claim, outcome):
            warn("job failed", seconds=seconds, code=outcome.code)
        elif isinstance(outcome, HandBack) and self.store.hand_back(self.claim, outcome.lane):
            log("job handed back", seconds=seconds, lane=outcome.lane)
            with suppress(BrokerUnavailable):
                self.runner.broker.publish(outcome.lane)
        else:
            log("job dropped, as it was cancelled, deleted or taken over", seconds=seconds)

    def _seconds(self) -> float:
        return time.monotonic() - self.started
