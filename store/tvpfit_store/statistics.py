"""Figures for monitoring. They live in the database, so every API process reports the same ones."""

import random
from typing import NamedTuple

from sqlalchemy import Connection, func, select

from tvpfit_store.database import Database
from tvpfit_store.records import UNDER_WAY, Lane, Status
from tvpfit_store.schema import jobs, tallies

BUCKETS_MS = (10, 30, 100, 300, 1_000, 3_000, 10_000, 30_000, 100_000, 300_000, 1_000_000, 3_600_000)
_BEYOND = 2**62
# With one row a total, every worker's commit would wait for the one before.
_SHARDS = 32
_SUMS = ("jobs", "run_ms", "wait_ms")


class Backlog(NamedTuple):
    status: Status
    lane: Lane
    jobs: int
    oldest_ms: int


class Total(NamedTuple):
    status: Status
    code: str
    up_to_ms: int
    jobs: int
    run_ms: int
    wait_ms: int


class Tally:
    def __init__(self, database: Database) -> None:
        first = database.insert(tallies)
        self._add = first.on_conflict_do_update(
            index_elements=list(tallies.primary_key),
            set_={name: tallies.c[name] + first.excluded[name] for name in _SUMS},
        )

    def add(self, connection: Connection, status: Status, code: str | None, wait_ms: int, run_ms: int) -> None:
        bucket = next((bound for bound in BUCKETS_MS if run_ms <= bound), _BEYOND)
        row = {"status": status, "code": code or "", "up_to_ms": bucket, "shard": random.randrange(_SHARDS)}
        connection.execute(self._add, row | {"jobs": 1, "run_ms": max(run_ms, 0), "wait_ms": max(wait_ms, 0)})


def backlog(database: Database) -> list[Backlog]:
    groups = (jobs.c.status, jobs.c.lane)
    query = select(*groups, func.count(), database.now - func.min(jobs.c.created_at))
    with database.transaction() as connection:
        return [
            Backlog(*row) for row in connection.execute(query.where(jobs.c.status.in_(UNDER_WAY)).group_by(*groups))
        ]


def totals(database: Database) -> list[Total]:
    groups = (tallies.c.status, tallies.c.code, tallies.c.up_to_ms)
    query = select(*groups, *(func.sum(tallies.c[name]) for name in _SUMS)).group_by(*groups)
    with database.transaction() as connection:
        return [Total(row[0], row[1], *map(int, row[2:])) for row in connection.execute(query)]
