"""The order of a lane, in which keys take turns.

Each queued job has a number, and the lowest is run next. A new job gets the number after its key's last, but never one
below the lane's lowest. So it waits for at most one job of each other key, however many those have queued. A key's
batches and its single jobs count apart, since a service with no keys has but one owner.
"""

from typing import Any

from sqlalchemy import ColumnElement, Connection, bindparam, func, literal_column, select

from tvpfit_store.records import Lane
from tvpfit_store.schema import jobs

# Written out, as a partial index serves only a query that states its condition.
QUEUED: ColumnElement[bool] = jobs.c.status == literal_column("'queued'")
_IN_LANE = select(jobs.c.turn).where(QUEUED, jobs.c.lane == bindparam("in_lane")).limit(1)
NEXT_IN_LANE = _IN_LANE.with_only_columns(jobs.c.id).order_by(jobs.c.turn, jobs.c.id)


def _front_and_last(line: ColumnElement[bool]) -> Any:
    own = _IN_LANE.where(jobs.c.owner == bindparam("owner"), line).order_by(jobs.c.turn.desc())
    front = _IN_LANE.order_by(jobs.c.turn)
    return select(func.coalesce(front.scalar_subquery(), 0), func.coalesce(own.scalar_subquery(), -1))


_ENDS = {True: _front_and_last(jobs.c.batch.is_not(None)), False: _front_and_last(jobs.c.batch.is_(None))}


def next_turn(connection: Connection, owner: str, lane: Lane, *, in_batch: bool) -> int:
    front, last = connection.execute(_ENDS[in_batch], {"owner": owner, "in_lane": lane}).one()
    return int(max(front, last + 1))
