"""Every change of a job's state.

    queued ── claim ──> running ── succeed, fail ──> succeeded, failed
       ^── hand_back, expire_leases ──┘              cancel ends either

Each change is one conditional UPDATE, so of two that race, one wins and the other changes nothing.
"""

import os
import secrets
import socket
import time
from collections.abc import Mapping
from typing import Any

from sqlalchemy import ColumnElement, Connection, Select, and_, bindparam, delete, func, insert, literal, select, update

from tvpfit_store.database import Database
from tvpfit_store.reading import JobReader, record
from tvpfit_store.records import (
    UNDER_WAY,
    Claim,
    DocumentName,
    Failure,
    Idempotency,
    JobGone,
    JobRecord,
    Kind,
    Lane,
    NewJob,
    QueueFull,
    Status,
)
from tvpfit_store.schema import documents, jobs
from tvpfit_store.statistics import Tally

MOST_ATTEMPTS = 3
FORMAT_VERSION = 1
ID_PATTERN = "[0-9a-f]{32}"
WORKER_LOST = Failure(
    "worker_lost",
    f"The process that ran this job died {MOST_ATTEMPTS} times, most likely for want of memory. "
    "Use fewer rows, members or terms, or give the worker more memory.",
)

_BATCH = 1_000
_UNCLAIMED = {"claim": None, "lease_until": None}
_REQUEUED = _UNCLAIMED | {"status": "queued", "progress": 0.0, "started_at": None}
_QUEUED_BY_OWNER = select(func.count()).where(jobs.c.owner == bindparam("owner"), jobs.c.status == "queued")
# What a child copies from its parent when it is submitted, and under which name.
_INHERITED: dict[Kind, dict[DocumentName, DocumentName]] = {
    "fit": {},
    "continue": {"checkpoint": "parent_checkpoint"},
    "predict": {"result": "parent_result", "checkpoint": "checkpoint", "history": "history", "ensemble": "ensemble"},
}


def new_id() -> str:
    """Ids sort by time, so one index serves both look-ups and pages."""
    return f"{time.time_ns():016x}{secrets.token_hex(8)}"


class JobStore(JobReader):
    def __init__(self, database: Database) -> None:
        super().__init__(database)
        now = database.now
        self._tally = Tally(database)
        self._insert = (
            database.insert(jobs)
            .values(status="queued", progress=0.0, attempts=0, created_at=now, sent_at=now)
            .on_conflict_do_nothing(index_elements=["owner", "idempotency_key"])
            .returning(jobs)
        )
        self._claim = (
            update(jobs)
            .where(jobs.c.id == bindparam("job_id"), jobs.c.status == "queued")
            .values(status="running", attempts=jobs.c.attempts + 1, started_at=now, lease_until=now + bindparam("ms"))
            .returning(jobs.c.kind, jobs.c.lane, jobs.c.attempts, jobs.c.request_id)
        )

    def submit(
        self,
        owner: str,
        new: NewJob,
        *,
        most_queued: int,
        request_id: str = "",
        parent: str | None = None,
        idempotency: Idempotency | None = None,
    ) -> tuple[JobRecord, bool]:
        """The job, and whether it is new: under an idempotency key it may be the one made before."""
        key, fingerprint = idempotency or (None, None)
        values = {"owner": owner, "kind": new.kind, "lane": new.lane, "label": new.label, "notes": new.notes}
        values |= {"parent": parent, "request_id": request_id, "idempotency_key": key, "fingerprint": fingerprint}
        while True:
            with self.database.transaction() as connection:
                if row := connection.execute(self._insert, values | {"id": new_id()}).first():
                    _add_documents(connection, row.id, {"request": new.request})
                    _inherit(connection, row.id, parent, new.kind)
                    self.database.take_turns(connection, f"queue of {owner}")
                    if connection.execute(_QUEUED_BY_OWNER, {"owner": owner}).scalar_one() > most_queued:
                        raise QueueFull
                    return record(row), True
            # Nothing is found if the earlier job was deleted just now, and then the key is free again.
            if idempotency and (earlier := self.repeated(owner, idempotency)):
                return earlier, False

    def check_room(self, owner: str, most_queued: int) -> None:
        """Lets a caller refuse before it does costly work. `submit` has the last word."""
        with self.database.transaction() as connection:
            if connection.execute(_QUEUED_BY_OWNER, {"owner": owner}).scalar_one() >= most_queued:
                raise QueueFull

    def cancel(self, owner: str, job_id: str) -> None:
        """A worker that runs the job finds its claim gone when it next renews."""
        with self.database.transaction() as connection:
            self._end(connection, and_(_owned(owner, job_id), jobs.c.status.in_(UNDER_WAY)), "cancelled")

    def delete(self, owner: str, job_id: str) -> None:
        with self.database.transaction() as connection:
            connection.execute(delete(jobs).where(_owned(owner, job_id)))

    def claim(self, job_id: str, lease_seconds: float) -> Claim | None:
        """None if the job is not waiting: another delivery got it first, or it was cancelled or deleted."""
        token = f"{socket.gethostname()}:{os.getpid()}:{secrets.token_hex(8)}"
        with self.database.transaction() as connection:
            row = connection.execute(self._claim, {"job_id": job_id, "claim": token, "ms": _ms(lease_seconds)}).first()
        return Claim(job_id, token, row.kind, row.lane, row.attempts, row.request_id) if row else None

    def renew(self, claim: Claim, lease_seconds: float, progress: float) -> bool:
        """This and the next three return whether the claim still held."""
        return self._change(claim, {"lease_until": self.database.now + _ms(lease_seconds), "progress": progress})

    def hand_back(self, claim: Claim, lane: Lane) -> bool:
        """Queue the job again. It is not at fault, so the attempt does not count."""
        return self._change(
            claim, _REQUEUED | {"attempts": jobs.c.attempts - 1, "lane": lane, "sent_at": self.database.now}
        )

    def succeed(self, claim: Claim, outputs: Mapping[DocumentName, bytes]) -> bool:
        with self.database.transaction() as connection:
            ended = self._end(connection, _held(claim), "succeeded", progress=1.0)
            if ended:
                _add_documents(connection, claim.job_id, outputs)
        return bool(ended)

    def fail(self, claim: Claim, failure: Failure) -> bool:
        with self.database.transaction() as connection:
            return bool(self._fail(connection, _held(claim), failure))

    def expire_leases(self) -> tuple[list[tuple[str, Lane]], list[str]]:
        """Take jobs from workers that fell silent. Returns those queued again, and those out of attempts."""
        now = self.database.now
        lapsed = select(jobs.c.id).where(jobs.c.status == "running", jobs.c.lease_until < now)
        with self.database.transaction() as connection:
            if connection.execute(lapsed.limit(1)).first() is None:
                return [], []
            failed = self._fail(connection, _among(lapsed.where(jobs.c.attempts >= MOST_ATTEMPTS)), WORKER_LOST)
            again = update(jobs).where(_among(lapsed.where(jobs.c.attempts < MOST_ATTEMPTS)))
            rows = connection.execute(again.values(_REQUEUED | {"sent_at": now}).returning(jobs.c.id, jobs.c.lane))
            return [(row.id, row.lane) for row in rows], failed

    def take_unsent(self, lane: Lane, messages: int, grace_seconds: float) -> list[str]:
        """Queued jobs that the broker's `messages` cannot account for, oldest first; they count as sent from now.

        A lane is first in, first out, so its messages stand for the jobs that were sent last.
        """
        now, waiting = self.database.now, and_(jobs.c.status == "queued", jobs.c.lane == lane)
        overdue = select(jobs.c.id).where(waiting, jobs.c.sent_at <= now - _ms(grace_seconds)).order_by(jobs.c.sent_at)
        with self.database.transaction() as connection:
            missing = connection.execute(select(func.count()).where(waiting)).scalar_one() - messages
            if missing <= 0 or connection.execute(overdue.limit(1)).first() is None:
                return []
            resend = update(jobs).where(_among(overdue.limit(min(missing, _BATCH)))).values(sent_at=now)
            return sorted(connection.scalars(resend.returning(jobs.c.id)))

    def has_waited(self, lane: Lane, seconds: float) -> bool:
        """Whether some job has been queued in this lane for so long."""
        since = self.database.now - _ms(seconds)
        query = select(jobs.c.id).where(jobs.c.status == "queued", jobs.c.lane == lane, jobs.c.created_at <= since)
        with self.database.transaction() as connection:
            return connection.execute(query.limit(1)).first() is not None

    def delete_ended(self, older_than_seconds: float) -> int:
        """One batch, small enough not to hold up other writers."""
        old = select(jobs.c.id).where(jobs.c.finished_at <= self.database.now - _ms(older_than_seconds)).limit(200)
        with self.database.transaction() as connection:
            return connection.execute(delete(jobs).where(_among(old))).rowcount

    def _change(self, claim: Claim, values: Mapping[str, Any]) -> bool:
        with self.database.transaction() as connection:
            return connection.execute(update(jobs).where(_held(claim)).values(**values)).rowcount == 1

    def _fail(self, connection: Connection, which: ColumnElement[bool], failure: Failure) -> list[str]:
        message = failure.message.replace("\0", "")[:2_000]
        return self._end(connection, which, "failed", error_code=failure.code, error_message=message)

    def _end(self, connection: Connection, which: ColumnElement[bool], status: Status, **values: Any) -> list[str]:
        change = update(jobs).where(which).values(status=status, finished_at=self.database.now, **_UNCLAIMED, **values)
        times = (jobs.c.created_at, jobs.c.started_at, jobs.c.finished_at)
        rows = connection.execute(change.returning(jobs.c.id, jobs.c.kind, jobs.c.error_code, *times)).all()
        for row in rows:
            if row.kind != "fit":
                spent = documents.c.name.in_(("parent_result", "parent_checkpoint"))
                connection.execute(delete(documents).where(documents.c.job_id == row.id, spent))
            started = row.started_at or row.finished_at
            self._tally.add(connection, status, row.error_code, started - row.created_at, row.finished_at - started)
        return [row.id for row in rows]


def _ms(seconds: float) -> int:
    return round(seconds * 1000)


def _owned(owner: str, job_id: str) -> ColumnElement[bool]:
    return and_(jobs.c.id == job_id, jobs.c.owner == owner)


def _held(claim: Claim) -> ColumnElement[bool]:
    return and_(jobs.c.id == claim.job_id, jobs.c.claim == claim.token)


def _among(chosen: Select[Any]) -> ColumnElement[bool]:
    """Skips rows that someone is changing, so that sweepers neither wait nor do a thing twice."""
    return jobs.c.id.in_(chosen.with_for_update(skip_locked=True).correlate(None))


def _add_documents(connection: Connection, job_id: str, contents: Mapping[DocumentName, bytes]) -> None:
    shared = {"job_id": job_id, "format_version": FORMAT_VERSION}
    connection.execute(insert(documents), [shared | {"name": name, "content": data} for name, data in contents.items()])


def _inherit(connection: Connection, job_id: str, parent: str | None, kind: Kind) -> None:
    for source, target in _INHERITED[kind].items():
        original = select(literal(job_id), literal(target), documents.c.format_version, documents.c.content).where(
            documents.c.job_id == parent, documents.c.name == source
        )
        copy = insert(documents).from_select(list(documents.c), original).returning(documents.c.name)
        if connection.execute(copy).first() is None:
            raise JobGone(parent)
