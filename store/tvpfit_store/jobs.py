"""Every change of a job's state.

    queued ── claim ──> running ── succeed, fail ──> succeeded, failed
       ^── hand_back, expire_leases ──┘              cancel ends either

Each change is one conditional UPDATE, so of two that race, one wins and the other changes nothing.
"""

import os
import secrets
import socket
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from sqlalchemy import (
    ColumnElement,
    Connection,
    Executable,
    Select,
    and_,
    bindparam,
    delete,
    exists,
    func,
    select,
    update,
)

from tvpfit_store.admission import Admission, remove_empty_batches
from tvpfit_store.database import Database
from tvpfit_store.pieces import Content, collect, staged
from tvpfit_store.records import ANONYMOUS, UNDER_WAY, Claim, DocumentName, Failure, Lane, Status
from tvpfit_store.schema import batches, documents, jobs, webhooks
from tvpfit_store.statistics import Ending, Tally
from tvpfit_store.turns import NEXT_IN_LANE, QUEUED, next_turn

MOST_ATTEMPTS = 3
WORKER_LOST = Failure(
    "worker_lost",
    f"The process that ran this job died {MOST_ATTEMPTS} times, most likely for want of memory. "
    "Use fewer rows, members or terms, or give the worker more memory.",
)

# Few enough not to hold up other writers.
_DELETED_AT_ONCE = 200
_BATCHES_A_SWEEP = 5
_LONGEST_MESSAGE = 2_000
_UNCLAIMED = {"claim": None, "lease_until": None}
_REQUEUED = _UNCLAIMED | {"status": "queued", "progress": 0.0, "started_at": None}


class JobStore(Admission):
    def __init__(self, database: Database) -> None:
        super().__init__(database)
        now = database.now
        self._tally = Tally(database)
        # Built once: on the busiest paths, building a statement costs more than running it.
        held = and_(jobs.c.id == bindparam("job"), jobs.c.claim == bindparam("token"))
        self._success = self._ending(held, "succeeded", progress=1.0)
        self._claim = (
            update(jobs)
            .where(jobs.c.id == NEXT_IN_LANE.with_for_update(skip_locked=True).correlate(None).scalar_subquery())
            .values(status="running", attempts=jobs.c.attempts + 1, started_at=now, lease_until=now + bindparam("ms"))
            .returning(
                jobs.c.id, jobs.c.claim, jobs.c.kind, jobs.c.lane, jobs.c.attempts, jobs.c.request_id, jobs.c.batch
            )
        )

    def cancel(self, owner: str, job_id: str) -> None:
        """A worker that runs the job finds its claim gone when it next renews."""
        self._cancel(and_(jobs.c.owner == owner, jobs.c.id == job_id))

    def cancel_batch(self, owner: str, batch: str) -> None:
        self._cancel(and_(jobs.c.owner == owner, jobs.c.batch == batch), batch)

    def delete(self, owner: str, job_id: str) -> None:
        if job := self.get(owner, job_id):
            self._delete(jobs.c.id == job.id, job.batch)
            collect(self.database)

    def delete_batch(self, owner: str, batch: str) -> int:
        """In steps, between which the rest of it never looks as if it had ended better than the whole."""
        own = select(batches.c.id).where(batches.c.owner == owner, batches.c.id == batch)
        with self.database.transaction(deletes=True) as connection:
            connection.execute(delete(webhooks).where(webhooks.c.batch.in_(own)))
        # Those that succeeded go first, and those under way last.
        some = (
            select(jobs.c.id)
            .where(jobs.c.owner == owner, jobs.c.batch == batch)
            .order_by(jobs.c.finished_at.is_(None), jobs.c.status != "succeeded")
            .limit(_DELETED_AT_ONCE)
        )
        deleted = 0
        while count := self._delete(jobs.c.id.in_(some.correlate(None)), batch):
            deleted += count
        collect(self.database)
        return deleted

    def adopt(self, owner: str) -> int:
        """Give `owner` the jobs and batches that were submitted with no key. Returns the number of jobs."""
        with self.database.transaction() as connection:
            for table in (batches, jobs):
                unowned = update(table).where(table.c.owner == ANONYMOUS)
                taken = select(table.c.idempotency_key).where(table.c.owner == owner).correlate(None)
                connection.execute(unowned.where(table.c.idempotency_key.in_(taken)).values(idempotency_key=None))
                adopted = connection.execute(unowned.values(owner=owner)).rowcount
        return adopted

    def claim(self, lane: Lane, lease_seconds: float) -> Claim | None:
        """The job whose turn it is, if any is waiting. None is started while there is no room for its result."""
        token = f"{socket.gethostname()}:{os.getpid()}:{secrets.token_hex(8)}"
        with self.database.transaction(grows=True) as connection:
            row = connection.execute(self._claim, {"in_lane": lane, "claim": token, "ms": _ms(lease_seconds)}).first()
        return Claim(*row) if row else None

    def renew(self, claim: Claim, lease_seconds: float, progress: float) -> bool:
        """This and the next three return whether the claim still held."""
        return self._change(claim, {"lease_until": self.database.now + _ms(lease_seconds), "progress": progress})

    def hand_back(self, claim: Claim, lane: Lane) -> bool:
        """Queue the job again. It is not at fault, so the attempt does not count."""
        values: dict[str, Any] = {"attempts": jobs.c.attempts - 1, "lane": lane, "sent_at": self.database.now}
        # In its own lane it keeps its turn.
        if lane != claim.lane:
            with self.database.transaction() as connection:
                owner = connection.scalar(select(jobs.c.owner).where(jobs.c.id == claim.job_id)) or ANONYMOUS
                values["turn"] = next_turn(connection, owner, lane, in_batch=bool(claim.batch))
        return self._change(claim, _REQUEUED | values)

    def succeed(self, claim: Claim, outputs: Mapping[DocumentName, Content]) -> bool:
        with staged(self.database, outputs.values()) as staging, self.database.transaction() as connection:
            ended = self._end(connection, self._success, job=claim.job_id, token=claim.token)
            if ended:
                staging.add_documents(connection, [(claim.job_id, name) for name in outputs])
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

    def waiting(self, lane: Lane, seconds: float) -> int:
        """How many jobs have been queued in this lane for so long."""
        with self.database.transaction() as connection:
            return connection.execute(self._waiting(lane, seconds).with_only_columns(func.count())).scalar_one()

    def holds_up_others(self, claim: Claim, seconds: float) -> bool:
        """Whether a job has been queued for so long in its lane. Its own batch, which is like it, does not count."""
        others = self._waiting(claim.lane, seconds)
        if claim.batch:
            others = others.where(jobs.c.batch.is_distinct_from(claim.batch))
        with self.database.transaction() as connection:
            return connection.execute(others.limit(1)).first() is not None

    def delete_ended(self, older_than_seconds: float) -> int:
        """Some of them; the sweeper comes again. A batch is as old as the last of its jobs to end, and goes whole."""
        is_old = jobs.c.finished_at <= self.database.now - _ms(older_than_seconds)
        younger = exists().where(jobs.c.batch == batches.c.id, is_old.is_not(True))
        old = select(batches.c.owner, batches.c.id).where(
            batches.c.id.in_(select(jobs.c.batch).where(is_old)), ~younger
        )
        singles = select(jobs.c.id).where(is_old, jobs.c.batch.is_(None)).limit(_DELETED_AT_ONCE)
        with self.database.transaction() as connection:
            found = connection.execute(old.limit(_BATCHES_A_SWEEP)).all()
            has_singles = connection.execute(singles.limit(1)).first() is not None
        deleted = self._delete(_among(singles)) if has_singles else 0
        return deleted + sum(self.delete_batch(*each) for each in found)

    def _waiting(self, lane: Lane, seconds: float) -> Select[Any]:
        return select(jobs.c.id).where(QUEUED, jobs.c.lane == lane, jobs.c.sent_at <= self.database.now - _ms(seconds))

    def _cancel(self, which: ColumnElement[bool], batch: str | None = None) -> None:
        with self._alone_with(batch) as connection:
            self._end(connection, self._ending(and_(which, jobs.c.status.in_(UNDER_WAY)), "cancelled"))

    def _delete(self, which: ColumnElement[bool], batch: str | None = None) -> int:
        with self._alone_with(batch, deletes=True) as connection:
            deleted = connection.execute(delete(jobs).where(which)).rowcount
            if batch:
                remove_empty_batches(connection, batches.c.id == batch)
        return deleted

    @contextmanager
    def _alone_with(self, batch: str | None, deletes: bool = False) -> Iterator[Connection]:
        """Two that change a batch at once could deadlock, or each leave its last job to the other."""
        with self.database.transaction(deletes=deletes) as connection:
            if batch:
                self.database.take_turns(connection, f"batch {batch}")
            yield connection

    def _change(self, claim: Claim, values: Mapping[str, Any]) -> bool:
        with self.database.transaction() as connection:
            return connection.execute(update(jobs).where(_held(claim)).values(**values)).rowcount == 1

    def _fail(self, connection: Connection, which: ColumnElement[bool], failure: Failure) -> list[str]:
        # Postgres stores no NUL in text.
        message = failure.message.replace("\0", "")[:_LONGEST_MESSAGE]
        return self._end(connection, self._ending(which, "failed", error_code=failure.code, error_message=message))

    def _ending(self, which: ColumnElement[bool], status: Status, **values: Any) -> Executable:
        change = update(jobs).where(which).values(status=status, finished_at=self.database.now, **_UNCLAIMED, **values)
        times = (jobs.c.created_at, jobs.c.started_at, jobs.c.finished_at)
        return change.returning(jobs.c.id, jobs.c.status, jobs.c.kind, jobs.c.error_code, *times)

    def _end(self, connection: Connection, ending: Executable, **parameters: str) -> list[str]:
        """Returns the ids of the jobs that it ended. What they took from a parent to start from is then dropped."""
        rows = connection.execute(ending, parameters).all()
        if not rows:
            return []
        endings = []
        for row in rows:
            if row.kind != "fit":
                spent = documents.c.name.in_(("parent_result", "parent_checkpoint"))
                connection.execute(delete(documents).where(documents.c.job_id == row.id, spent))
            started = row.started_at or row.finished_at
            endings.append(Ending(row.error_code or "", started - row.created_at, row.finished_at - started))
        self._tally.add(connection, rows[0].status, endings)
        return [row.id for row in rows]


def _ms(seconds: float) -> int:
    return round(seconds * 1000)


def _held(claim: Claim) -> ColumnElement[bool]:
    return and_(jobs.c.id == claim.job_id, jobs.c.claim == claim.token)


def _among(chosen: Select[Any]) -> ColumnElement[bool]:
    """Skips rows that someone is changing, so that sweepers neither wait nor do a thing twice."""
    return jobs.c.id.in_(chosen.with_for_update(skip_locked=True).correlate(None))
