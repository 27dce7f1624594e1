"""What goes into the store and what comes out."""

from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from typing import Literal, NamedTuple

Status = Literal["queued", "running", "succeeded", "failed", "cancelled"]
Kind = Literal["fit", "continue", "predict"]
Lane = Literal["quick", "medium", "long"]
DocumentName = Literal["request", "result", "history", "ensemble", "checkpoint", "parent_result", "parent_checkpoint"]

UNDER_WAY: tuple[Status, ...] = ("queued", "running")
# The owner of jobs submitted while no key exists. No key can have this name.
ANONYMOUS = ""
EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
MILLISECOND = timedelta(milliseconds=1)


def moment(milliseconds: int) -> datetime:
    return EPOCH + milliseconds * MILLISECOND


class Failure(NamedTuple):
    code: str
    message: str


@dataclass(frozen=True)
class JobRecord:
    id: str
    status: Status
    lane: Lane
    progress: float
    attempts: int
    label: str | None
    parent: str | None
    notes: list[str]
    created_at: datetime
    started_at: datetime | None
    finished_at: datetime | None
    error: Failure | None

    @property
    def ended(self) -> bool:
        return self.status not in UNDER_WAY


@dataclass(frozen=True)
class NewJob:
    request: bytes
    lane: Lane
    kind: Kind = "fit"
    label: str | None = None
    notes: list[str] = field(default_factory=list)


class Idempotency(NamedTuple):
    key: str
    fingerprint: str


@dataclass(frozen=True)
class Claim:
    """One process's right to run a job. Every write that it makes is conditional on `token`."""

    job_id: str
    token: str
    kind: Kind
    lane: Lane
    attempt: int
    request_id: str


class JobGone(Exception):
    """The job was deleted while it was being read."""


class QueueFull(Exception):
    """The owner has as many jobs queued as it may."""


class IdempotencyConflict(Exception):
    """The idempotency key was used for another request."""
