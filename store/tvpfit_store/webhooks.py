"""Webhooks that are still to be sent. One is stored with its job or batch, and is due once that has ended."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from sqlalchemy import delete, exists, func, or_, select, update

from tvpfit_store.database import Database
from tvpfit_store.schema import batches, jobs, webhooks

_JOB_ENDED = exists().where(jobs.c.id == webhooks.c.job_id, jobs.c.finished_at.is_not(None))
_BATCH_ENDED = webhooks.c.batch.is_not(None) & ~exists().where(
    jobs.c.batch == webhooks.c.batch, jobs.c.finished_at.is_(None)
)
_OWED = or_(_JOB_ENDED, _BATCH_ENDED)
_OWNER = func.coalesce(
    select(jobs.c.owner).where(jobs.c.id == webhooks.c.job_id).scalar_subquery(),
    select(batches.c.owner).where(batches.c.id == webhooks.c.batch).scalar_subquery(),
)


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
        """Some that are due, to receivers that are not `busy`.

        Nobody else takes them for `seconds`; then they are due again, as if the sender died.
        """
        now = self.database.now
        due = select(*(webhooks.c[name] for name in Webhook._fields[:-1]), _OWNER).where(
            webhooks.c.due_at <= now, _OWED
        )
        for receiver in busy:
            due = due.where(~(webhooks.c.url + "/").regexp_match(f"^{re.escape(receiver)}[/?#]"))
        with self.database.transaction() as connection:
            found = [
                Webhook._make(row) for row in connection.execute(due.order_by(webhooks.c.due_at, "id").limit(most))
            ]
            if not found:
                return []
            hold = update(webhooks).where(webhooks.c.id.in_([each.id for each in found]), webhooks.c.due_at <= now)
            ours = set(connection.scalars(hold.values(due_at=now + round(1000 * seconds)).returning(webhooks.c.id)))
        return [each for each in found if each.id in ours]

    def put_off(self, webhook: Webhook, seconds: float) -> None:
        later = {"attempts": webhook.attempts + 1, "due_at": self.database.now + round(1000 * seconds)}
        with self.database.transaction() as connection:
            connection.execute(update(webhooks).where(webhooks.c.id == webhook.id).values(later))

    def remove(self, webhook: Webhook) -> None:
        with self.database.transaction() as connection:
            connection.execute(delete(webhooks).where(webhooks.c.id == webhook.id))

    def owed(self) -> int:
        with self.database.transaction() as connection:
            return connection.execute(select(func.count()).select_from(webhooks).where(_OWED)).scalar_one()
