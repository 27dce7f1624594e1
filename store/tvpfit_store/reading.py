"""Looking jobs up. Nothing here changes one."""

from collections.abc import Collection
from datetime import datetime
from typing import Any, TypeVar, get_args

from sqlalchemy import BindParameter, ColumnElement, Connection, Row, Table, bindparam, case, exists, func, select

from tvpfit_store.database import Database
from tvpfit_store.records import (
    EPOCH,
    MILLISECOND,
    BatchRecord,
    Failure,
    Idempotency,
    IdempotencyConflict,
    JobRecord,
    Status,
    moment,
)
from tvpfit_store.schema import batches, jobs

# Built once: on the busiest paths, building a statement costs more than running it.
_JOB = select(jobs).where(jobs.c.id == bindparam("id"), jobs.c.owner == bindparam("owner"))
_IDS: BindParameter[list[str]] = bindparam("ids", expanding=True)
_UNENDED = jobs.c.finished_at.is_(None)
_OF_BATCH = exists().where(jobs.c.batch == batches.c.id)
_JOBS_UNDER_WAY = select(jobs.c.id, _UNENDED).where(jobs.c.id.in_(_IDS))
_BATCHES_UNDER_WAY = select(batches.c.id).where(batches.c.id.in_(_IDS), _OF_BATCH.where(_UNENDED))

Listed = TypeVar("Listed", JobRecord, BatchRecord)


def record(row: Row[*tuple[Any, ...]]) -> JobRecord:
    return JobRecord(
        id=row.id,
        status=row.status,
        lane=row.lane,
        progress=row.progress,
        attempts=row.attempts,
        label=row.label,
        parent=row.parent,
        batch=row.batch,
        notes=row.notes,
        created_at=moment(row.created_at),
        started_at=row.started_at and moment(row.started_at),
        finished_at=row.finished_at and moment(row.finished_at),
        error=Failure(row.error_code, row.error_message) if row.error_code else None,
    )


def _page_of(found: list[Listed], limit: int) -> tuple[list[Listed], str | None]:
    """`found` has one more than `limit` if there is a next page."""
    if len(found) <= limit:
        return found, None
    return found[:limit], found[limit - 1].id


class JobReader:
    def __init__(self, database: Database) -> None:
        self.database = database

    def get(self, owner: str, job_id: str) -> JobRecord | None:
        with self.database.transaction() as connection:
            row = connection.execute(_JOB, {"id": job_id, "owner": owner}).first()
        return record(row) if row else None

    def page(
        self,
        owner: str,
        *,
        limit: int,
        cursor: str | None = None,
        status: Status | None = None,
        label: str | None = None,
        batch: str | None = None,
        parent: str | None = None,
        singles: bool = False,
        created_after: datetime | None = None,
        created_before: datetime | None = None,
    ) -> tuple[list[JobRecord], str | None]:
        """Jobs, newest first, and the cursor of the next page if there is one. `singles` leaves out batches."""
        query = select(jobs).where(jobs.c.owner == owner).order_by(jobs.c.id.desc()).limit(limit + 1)
        if cursor is not None:
            query = query.where(jobs.c.id < cursor)
        for column, wanted in (("status", status), ("label", label), ("batch", batch), ("parent", parent)):
            if wanted is not None:
                query = query.where(jobs.c[column] == wanted)
        if singles:
            query = query.where(jobs.c.batch.is_(None))
        if created_after is not None:
            query = query.where(jobs.c.created_at > (created_after - EPOCH) // MILLISECOND)
        if created_before is not None:
            # Rounded up to a whole millisecond.
            query = query.where(jobs.c.created_at < -((EPOCH - created_before) // MILLISECOND))
        with self.database.transaction() as connection:
            found = [record(row) for row in connection.execute(query)]
        return _page_of(found, limit)

    def batch(self, owner: str, batch_id: str) -> BatchRecord | None:
        with self.database.transaction() as connection:
            return next(iter(self._batches(connection, batches.c.owner == owner, batches.c.id == batch_id)), None)

    def batch_page(self, owner: str, *, limit: int, cursor: str | None = None) -> tuple[list[BatchRecord], str | None]:
        """As `page`."""
        older = [] if cursor is None else [batches.c.id < cursor]
        with self.database.transaction() as connection:
            found = self._batches(connection, batches.c.owner == owner, *older, limit=limit + 1)
        return _page_of(found, limit)

    def jobs_of(self, batch: str) -> list[JobRecord]:
        """Those of a batch that the caller has looked up, in the order in which they were given."""
        with self.database.transaction() as connection:
            return [record(row) for row in connection.execute(select(jobs).where(jobs.c.batch == batch).order_by("id"))]

    def under_way(self, ids: Collection[str]) -> set[str]:
        """Those of the jobs and batches that have not ended."""
        with self.database.transaction() as connection:
            found = connection.execute(_JOBS_UNDER_WAY, {"ids": list(ids)}).all()
            unended = {job_id for job_id, is_unended in found if is_unended}
            not_jobs = set(ids) - {job_id for job_id, _ in found}
            if not_jobs:
                unended.update(connection.scalars(_BATCHES_UNDER_WAY, {"ids": list(not_jobs)}))
        return unended

    def repeated(self, owner: str, idempotency: Idempotency) -> JobRecord | None:
        """The job that an earlier request with this key made."""
        row = self._made_under(jobs, "job", owner, idempotency)
        return record(row) if row else None

    def repeated_batch(self, owner: str, idempotency: Idempotency) -> BatchRecord | None:
        row = self._made_under(batches, "batch", owner, idempotency)
        return self.batch(owner, row.id) if row else None

    def _made_under(self, table: Table, what: str, owner: str, idempotency: Idempotency) -> Row[Any] | None:
        query = select(table).where(table.c.owner == owner, table.c.idempotency_key == idempotency.key)
        with self.database.transaction() as connection:
            row = connection.execute(query).first()
        if row and row.fingerprint != idempotency.fingerprint:
            raise IdempotencyConflict(f"{what} {row.id}")
        return row

    def _batches(self, connection: Connection, *which: ColumnElement[bool], limit: int = 1) -> list[BatchRecord]:
        rows = connection.execute(select(batches).where(*which, _OF_BATCH).order_by(batches.c.id.desc()).limit(limit))
        found = {row.id: row for row in rows}
        sums = select(
            jobs.c.batch,
            func.avg(case((_UNENDED, jobs.c.progress), else_=1.0)),
            func.min(jobs.c.created_at),
            case((func.count(jobs.c.finished_at) == func.count(), func.max(jobs.c.finished_at))),
            *(func.count().filter(jobs.c.status == status) for status in get_args(Status)),
        )
        sums = sums.where(jobs.c.batch.in_(found)).group_by(jobs.c.batch).order_by(jobs.c.batch.desc())
        return [
            BatchRecord(
                id=batch,
                label=found[batch].label,
                counts=dict(zip(get_args(Status), counts, strict=True)),
                progress=min(progress, 1.0),
                created_at=moment(created_at),
                finished_at=finished_at and moment(finished_at),
            )
            for batch, progress, created_at, finished_at, *counts in connection.execute(sums)
        ]
