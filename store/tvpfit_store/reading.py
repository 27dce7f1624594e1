"""Looking jobs up. Nothing here changes one."""

from collections.abc import Collection
from datetime import datetime
from typing import Any

from sqlalchemy import Row, bindparam, select

from tvpfit_store.database import Database
from tvpfit_store.records import (
    EPOCH,
    MILLISECOND,
    UNDER_WAY,
    DocumentName,
    Failure,
    Idempotency,
    IdempotencyConflict,
    JobGone,
    JobRecord,
    Status,
    moment,
)
from tvpfit_store.schema import documents, jobs

# Built once: on the busiest paths, building a statement costs more than running it.
_JOB = select(jobs).where(jobs.c.id == bindparam("id"), jobs.c.owner == bindparam("owner"))
_STATUSES = select(jobs.c.id, jobs.c.status).where(jobs.c.id.in_(bindparam("ids", expanding=True)))
_DOCUMENT = select(documents.c.content).where(
    documents.c.job_id == bindparam("id"), documents.c.name == bindparam("name")
)


def record(row: Row[*tuple[Any, ...]]) -> JobRecord:
    return JobRecord(
        id=row.id,
        status=row.status,
        lane=row.lane,
        progress=row.progress,
        attempts=row.attempts,
        label=row.label,
        parent=row.parent,
        notes=row.notes,
        created_at=moment(row.created_at),
        started_at=row.started_at and moment(row.started_at),
        finished_at=row.finished_at and moment(row.finished_at),
        error=Failure(row.error_code, row.error_message) if row.error_code else None,
    )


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
        created_after: datetime | None = None,
        created_before: datetime | None = None,
    ) -> tuple[list[JobRecord], str | None]:
        """Jobs, newest first, and the cursor of the next page if there is one."""
        query = select(jobs).where(jobs.c.owner == owner).order_by(jobs.c.id.desc()).limit(limit + 1)
        if cursor is not None:
            query = query.where(jobs.c.id < cursor)
        if status is not None:
            query = query.where(jobs.c.status == status)
        if label is not None:
            query = query.where(jobs.c.label == label)
        if created_after is not None:
            query = query.where(jobs.c.created_at > (created_after - EPOCH) // MILLISECOND)
        if created_before is not None:
            query = query.where(jobs.c.created_at < -((EPOCH - created_before) // MILLISECOND))
        with self.database.transaction() as connection:
            found = [record(row) for row in connection.execute(query)]
        return found[:limit], found[limit - 1].id if len(found) > limit else None

    def document(self, job_id: str, name: DocumentName) -> bytes:
        """A document of a job that the caller has looked up, and so knows to have one."""
        with self.database.transaction() as connection:
            content: bytes | None = connection.scalar(_DOCUMENT, {"id": job_id, "name": name})
        if content is None:
            raise JobGone(job_id)
        return content

    def under_way(self, job_ids: Collection[str]) -> set[str]:
        """Those of the jobs that are queued or running."""
        with self.database.transaction() as connection:
            return {row.id for row in connection.execute(_STATUSES, {"ids": list(job_ids)}) if row.status in UNDER_WAY}

    def repeated(self, owner: str, idempotency: Idempotency) -> JobRecord | None:
        """The job that an earlier request with this key made."""
        query = select(jobs).where(jobs.c.owner == owner, jobs.c.idempotency_key == idempotency.key)
        with self.database.transaction() as connection:
            row = connection.execute(query).first()
        if row and row.fingerprint != idempotency.fingerprint:
            raise IdempotencyConflict(row.id)
        return record(row) if row else None
