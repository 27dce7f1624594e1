"""Webhooks that are still to be sent. One is stored with its job or batch, and is due once that has ended."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from sqlalchemy import ColumnElement, Connection, delete, exists, func, insert, or_, select, update

from tvpfit_store.database import Database
from tvpfit_store.records import new_id
from tvpfit_store.schema import batches, jobs, webhook_holds, webhooks

_JOB_ENDED = exists().where(jobs.c.id == webhooks.c.job_id, jobs.c.finished_at.is_not(None))
_BATCH_ENDED = webhooks.c.batch.is_not(None) & ~exists().where(
    jobs.c.batch == webhooks.c.batch, jobs.c.finished_at.is_(None)
)
_OWED = or_(_JOB_ENDED, _BATCH_ENDED)
_OWNER = func.coalesce(
    select(jobs.c.owner).where(jobs.c.id == webhooks.c.job_id).correlate(webhooks).scalar_subquery(),
    select(batches.c.owner).where(batches.c.id == webhooks.c.batch).correlate(webhooks).scalar_subquery(),
)
_WEBHOOKS = select(webhooks.c.id, webhooks.c.url, webhooks.c.job_id, webhooks.c.batch, webhooks.c.attempts, _OWNER)


class Webhook(NamedTuple):
    id: str
    url: str
    job_id: str | None
    batch: str | None
    # Those made before this one.
    attempts: int
    owner: str

    @property
    def receiver(self) -> str:
        """The address as far as its path."""
        return "/".join(re.split("[/?#]", self.url)[:3])


class WebhookStore:
    def __init__(self, database: Database) -> None:
        self.database = database

    def take(self, most: int, seconds: float, busy: Iterable[str] = ()) -> list[Webhook]:
        """Some that are due, to receivers that are neither `busy` nor on hold.

        Nobody else takes them for `seconds`; then they are due again, as if the sender died.
        """
        now = self.database.now
        on_hold = exists().where(
            webhook_holds.c.url == webhooks.c.url, webhook_holds.c.owner == _OWNER, webhook_holds.c.ends_at > now
        )
        due = _WEBHOOKS.where(webhooks.c.due_at <= now, _OWED, ~on_hold)
        for receiver in busy:
            due = due.where(~(webhooks.c.url + "/").regexp_match(f"^{re.escape(receiver)}[/?#]"))
        due = due.order_by(webhooks.c.due_at, "id").limit(most)
        with self.database.transaction() as connection:
            found = [Webhook._make(row) for row in connection.execute(due)]
            if not found:
                return []
            hold = update(webhooks).where(webhooks.c.id.in_([each.id for each in found]), webhooks.c.due_at <= now)
            ours = set(connection.scalars(hold.values(due_at=now + round(1000 * seconds)).returning(webhooks.c.id)))
        return [each for each in found if each.id in ours]

    def put_off(self, webhook: Webhook, seconds: float, hold_seconds: float = 0) -> None:
        """For `hold_seconds` its owner's other messages to that address wait too."""
        now = self.database.now
        later = {"attempts": webhook.attempts + 1, "due_at": now + round(1000 * seconds)}
        with self.database.transaction() as connection:
            connection.execute(update(webhooks).where(webhooks.c.id == webhook.id).values(later))
            if hold_seconds:
                connection.execute(delete(webhook_holds).where(webhook_holds.c.ends_at <= now))
                _hold(connection, webhook, now + round(1000 * hold_seconds))

    def mark_gone(self, webhook: Webhook) -> None:
        """For its owner alone: a receiver that turns one key away may still want another's messages."""
        with self.database.transaction() as connection:
            _hold(connection, webhook, None)

    def is_gone(self, owner: str, url: str) -> bool:
        holds = webhook_holds.c
        for_good = select(holds.id).where(holds.url == url, holds.owner == owner, holds.ends_at.is_(None))
        with self.database.transaction() as connection:
            return connection.scalar(for_good.limit(1)) is not None

    def remove(self, webhook: Webhook) -> None:
        with self.database.transaction() as connection:
            connection.execute(delete(webhooks).where(webhooks.c.id == webhook.id))

    def owed(self) -> int:
        with self.database.transaction() as connection:
            return connection.execute(select(func.count()).select_from(webhooks).where(_OWED)).scalar_one()


def _hold(connection: Connection, webhook: Webhook, ends_at: ColumnElement[int] | None) -> None:
    connection.execute(insert(webhook_holds).values(id=new_id(), owner=webhook.owner, url=webhook.url, ends_at=ends_at))
