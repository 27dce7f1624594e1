"""What goes into the store and what comes out."""

import secrets
import time
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from typing import Literal, NamedTuple

Status = Literal["queued", "running", "succeeded", "failed", "cancelled"]
Kind = Literal["fit", "continue", "predict", "summarise"]
# These answer from their parent's posterior, with no new fit.
FROM_POSTERIOR: tuple[Kind, ...] = ("predict", "summarise")
Lane = Literal["quick", "medium", "long"]
DocumentName = Literal["request", "result", "history", "ensemble", "checkpoint", "parent_result", "parent_checkpoint"]
# The names of the documents that hold a job's own files start with this.
UPLOAD = "upload"

UNDER_WAY: tuple[Status, ...] = ("queued", "running")
# The owner of jobs submitted while no key exists. No key can have this name.
ANONYMOUS = ""
EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
MILLISECOND = timedelta(milliseconds=1)
ID_PATTERN = "[0-9a-f]{32}"


def new_id() -> str:
    """Ids sort by time, so one index serves both look-ups and pages."""
    return f"{time.time_ns():016x}{secrets.token_hex(8)}"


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
    batch: str | None
    notes: list[str]
    created_at: datetime
    started_at: datetime | None
    finished_at: datetime | None
    error: Failure | None

    @property
    def ended(self) -> bool:
        return self.status not in UNDER_WAY


@dataclass(frozen=True)
class BatchRecord:
    id: str
    label: str | None
    counts: dict[Status, int]
    progress: float
    created_at: datetime
    finished_at: datetime | None

    @property
    def ended(self) -> bool:
        return self.finished_at is not None

    @property
    def size(self) -> int:
        return sum(self.counts.values())

    @property
    def status(self) -> Status:
        if self.counts["queued"] == self.size:
            return "queued"
        if not self.ended:
            return "running"
        if self.counts["cancelled"]:
            return "cancelled"
        if self.counts["failed"]:
            return "failed"
        return "succeeded"


@dataclass(frozen=True)
class NewJob:
    request: bytes
    lane: Lane
    kind: Kind = "fit"
    label: str | None = None
    notes: list[str] = field(default_factory=list)
    # Further documents by name, such as the files that the request was made from.
    attached: dict[str, bytes] = field(default_factory=dict)

    @property
    def documents(self) -> dict[str, bytes]:
        return {"request": self.request} | self.attached


@dataclass(frozen=True)
class NewBatch:
    jobs: list[NewJob]
    label: str | None = None


class Idempotency(NamedTuple):
    key: str
    fingerprint: str


@dataclass(frozen=True)
class Sender:
    """Who submits a job or a batch, and on what terms."""

    owner: str
    most_queued: int
    request_id: str = ""
    idempotency: Idempotency | None = None
    webhook: str | None = None
    # For each of its jobs, after their own.
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Claim:
    """One process's right to run a job. Every write that it makes is conditional on `token`."""

    job_id: str
    token: str
    kind: Kind
    lane: Lane
    attempt: int
    request_id: str
    batch: str | None


class JobGone(Exception):
    """The job was deleted while it was being read."""


class QueueFull(Exception):
    """The owner has as many jobs queued as it may."""


class IdempotencyConflict(Exception):
    """The idempotency key was used for another request. The message says what that one made."""
