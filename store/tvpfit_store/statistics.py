"""Figures for monitoring. They live in the database, so every API process reports the same ones."""

import random
from collections import Counter
from collections.abc import Iterable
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


class Ending(NamedTuple):
    code: str
    wait_ms: int
    run_ms: int


class Tally:
    def __init__(self, database: Database) -> None:
        first = database.insert(tallies)
        self._add = first.on_conflict_do_update(
            index_elements=list(tallies.primary_key),
            set_={name: tallies.c[name] + first.excluded[name] for name in _SUMS},
        )

    def add(self, connection: Connection, status: Status, endings: Iterable[Ending]) -> None:
        shard = random.randrange(_SHARDS)
        rows: dict[tuple[str, int], Counter[str]] = {}
        for code, wait_ms, run_ms in endings:
            bucket = next((bound for bound in BUCKETS_MS if run_ms <= bound), _BEYOND)
            rows.setdefault((code, bucket), Counter()).update(jobs=1, run_ms=max(run_ms, 0), wait_ms=max(wait_ms, 0))
        # In one order, so that two who end many jobs cannot wait for each other.
        for (code, bucket), sums in sorted(rows.items()):
            connection.execute(self._add, {"status": status, "code": code, "up_to_ms": bucket, "shard": shard, **sums})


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
