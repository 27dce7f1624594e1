"""How jobs and batches come into the store: whole or not at all, and once under each idempotency key."""

from collections.abc import Callable, Iterator
from itertools import count
from typing import Any, TypeVar

from sqlalchemy import Connection, bindparam, delete, exists, func, insert, literal, select

from tvpfit_store.database import Database
from tvpfit_store.pieces import Staging, Stored, staged
from tvpfit_store.reading import JobReader, record
from tvpfit_store.records import (
    FROM_POSTERIOR,
    UPLOAD,
    BatchRecord,
    DocumentName,
    Idempotency,
    JobGone,
    JobRecord,
    Kind,
    NewBatch,
    NewJob,
    QueueFull,
    Sender,
    new_id,
)
from tvpfit_store.schema import batches, documents, jobs, webhooks
from tvpfit_store.turns import QUEUED, next_turn

_QUEUED_BY_OWNER = select(func.count()).where(jobs.c.owner == bindparam("owner"), QUEUED)
_OF_THE_FIT: dict[DocumentName, DocumentName] = {
    "result": "parent_result",
    "checkpoint": "checkpoint",
    "history": "history",
    "ensemble": "ensemble",
}
# What a child takes over from its parent when it is submitted, and under which name.
_INHERITED: dict[Kind, dict[DocumentName, DocumentName]] = {
    "fit": {},
    "continue": {"checkpoint": "parent_checkpoint"},
    **dict.fromkeys(FROM_POSTERIOR, _OF_THE_FIT),
}
_ONCE: dict[str, Any] = {"index_elements": ["owner", "idempotency_key"]}

Made = TypeVar("Made", JobRecord, BatchRecord)


class Admission(JobReader):
    def __init__(self, database: Database) -> None:
        super().__init__(database)
        now = database.now
        self._queue = database.insert(jobs).values(
            status="queued", progress=0.0, attempts=0, created_at=now, sent_at=now
        )
        self._queue_once = self._queue.on_conflict_do_nothing(**_ONCE).returning(jobs)

    def submit(self, sender: Sender, new: NewJob, parent: str | None = None) -> tuple[JobRecord, bool]:
        """The job, and whether it is new: under an idempotency key it may be the one made before."""

        def add(connection: Connection, staging: Staging) -> JobRecord | None:
            turn = next_turn(connection, sender.owner, new.lane, in_batch=False)
            values = _columns(sender, new, new_id(), turn) | _key_of(sender) | {"parent": parent}
            if (row := connection.execute(self._queue_once, values).first()) is None:
                return None
            staging.add_documents(connection, [(row.id, name) for name in new.documents])
            _inherit(connection, row.id, parent, new.kind)
            self._admit(connection, sender, job_id=row.id)
            return record(row)

        return self._once(sender, [new], add, self.repeated)

    def submit_batch(self, sender: Sender, new: NewBatch) -> tuple[BatchRecord, bool]:
        batch = {"id": new_id(), "owner": sender.owner, "label": new.label} | _key_of(sender)
        open_batch = self.database.insert(batches).values(batch).on_conflict_do_nothing(**_ONCE).returning(batches.c.id)

        def add(connection: Connection, staging: Staging) -> BatchRecord | None:
            if sender.idempotency:
                remove_empty_batches(connection, batches.c.idempotency_key == sender.idempotency.key)
            if (batch_id := connection.scalar(open_batch)) is None:
                return None
            rows = list(_batch_rows(connection, sender, new, batch_id))
            connection.execute(self._queue, rows)
            own = zip(rows, new.jobs, strict=True)
            staging.add_documents(connection, [(row["id"], name) for row, job in own for name in job.documents])
            self._admit(connection, sender, batch=batch_id)
            return self._batches(connection, batches.c.id == batch_id)[0]

        return self._once(sender, new.jobs, add, self.repeated_batch)

    def _once(
        self,
        sender: Sender,
        new: list[NewJob],
        add: Callable[[Connection, Staging], Made | None],
        repeated: Callable[[str, Idempotency], Made | None],
    ) -> tuple[Made, bool]:
        """`add` gives None where the idempotency key is taken."""
        with staged(self.database, [content for job in new for content in job.documents.values()]) as staging:
            while True:
                with self.database.transaction(grows=True) as connection:
                    if made := add(connection, staging):
                        return made, True
                # Nothing is found if the earlier one was deleted just now, and then the key is free again.
                if sender.idempotency and (earlier := repeated(sender.owner, sender.idempotency)):
                    return earlier, False

    def check_room(self, sender: Sender) -> None:
        """Lets a caller refuse before it does costly work. `submit` has the last word."""
        with self.database.transaction(grows=True) as connection:
            if _queued_by(connection, sender.owner) >= sender.most_queued:
                raise QueueFull

    def _admit(self, connection: Connection, sender: Sender, **subject: str) -> None:
        """The last step of taking in the job or batch that `subject` names. Raising QueueFull undoes it all."""
        if sender.webhook:
            connection.execute(
                insert(webhooks).values(id=new_id(), url=sender.webhook, attempts=0, due_at=0, **subject)
            )
        self.database.take_turns(connection, f"queue of {sender.owner}")
        if _queued_by(connection, sender.owner) > sender.most_queued:
            raise QueueFull


def _queued_by(connection: Connection, owner: str) -> int:
    return connection.execute(_QUEUED_BY_OWNER, {"owner": owner}).scalar_one()


def remove_empty_batches(connection: Connection, which: Any) -> None:
    """A batch goes with its last job."""
    connection.execute(delete(batches).where(which, ~exists().where(jobs.c.batch == batches.c.id)))


def _key_of(sender: Sender) -> dict[str, str | None]:
    if sender.idempotency is None:
        return {"idempotency_key": None, "fingerprint": None}
    return {"idempotency_key": sender.idempotency.key, "fingerprint": sender.idempotency.fingerprint}


def _columns(sender: Sender, new: NewJob, job_id: str, turn: int) -> dict[str, Any]:
    return {
        "id": job_id,
        "kind": new.kind,
        "lane": new.lane,
        "label": new.label,
        "turn": turn,
        "owner": sender.owner,
        "request_id": sender.request_id,
        "notes": [*new.notes, *sender.notes],
    }


def _batch_rows(connection: Connection, sender: Sender, new: NewBatch, batch: str) -> Iterator[dict[str, Any]]:
    lanes = {job.lane for job in new.jobs}
    turns = {lane: count(next_turn(connection, sender.owner, lane, in_batch=True)) for lane in lanes}
    # Sorted, as a clock may give one time twice, and the ids keep the jobs' order.
    for job, job_id in zip(new.jobs, sorted(new_id() for _ in new.jobs), strict=True):
        yield _columns(sender, job, job_id, next(turns[job.lane])) | {"batch": batch}


def _inherit(connection: Connection, job_id: str, parent: str | None, kind: Kind) -> None:
    def copy(which: Any, name: Any) -> bool:
        original = select(literal(job_id), name, *(documents.c[field] for field in Stored._fields))
        # Locked, so that its chain cannot fall out of use before this transaction ends.
        original = original.where(documents.c.job_id == parent, which).with_for_update(read=True)
        copies = insert(documents).from_select(["job_id", "name", *Stored._fields], original)
        return bool(connection.execute(copies.returning(documents.c.name)).all())

    for source, target in _INHERITED[kind].items():
        if not copy(documents.c.name == source, literal(target)):
            raise JobGone(parent)
    if kind in FROM_POSTERIOR:
        # It has the same rows, and so the same files, if there were any.
        copy(documents.c.name.startswith(UPLOAD), documents.c.name)
