"""Health checks and Prometheus metrics."""

from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Annotated, Literal

from fastapi import APIRouter, Query, Response
from fastapi.responses import PlainTextResponse
from prometheus_client import generate_latest
from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
    SummaryMetricFamily,
)
from prometheus_client.registry import Collector

from tvpfit_api.dependencies import Owner, TheService
from tvpfit_api.problems import RETRY_SOON, Problem, Wire, problems
from tvpfit_store.broker import BrokerUnavailable
from tvpfit_store.lanes import LANES
from tvpfit_store.logs import warn
from tvpfit_store.settings import SetupError
from tvpfit_store.statistics import BUCKETS_MS, Backlog, Total, backlog, totals
from tvpfit_store.troubles import DatabaseFull

router = APIRouter(tags=["Monitoring"])


class Health(Wire):
    """A check that passed."""

    status: Literal["ok"] = "ok"
    """Always `ok`; a check that fails gives a 503."""


@router.head("/health/live", include_in_schema=False)
@router.get("/health/live")
async def check_live() -> Health:
    """Whether this process answers."""
    return Health()


class Readiness(Health):
    """The service takes jobs."""

    workers: int
    """How many workers are alive. With none, jobs wait."""


@router.head("/health/ready", include_in_schema=False)
@router.get("/health/ready", responses=problems(503))
def check_ready(
    service: TheService, workers: Annotated[int, Query(ge=0, description="Fail with fewer live workers.")] = 0
) -> Readiness:
    """Whether the database has this version's schema and takes a new job, and the broker answers."""
    try:
        service.database.check_schema()
        service.database.check_writable()
        alive = len(service.broker.workers())
    except SetupError as error:
        raise Problem(503, "unavailable", str(error), RETRY_SOON) from None
    except DatabaseFull as error:
        raise Problem(503, error.code, error.advice, RETRY_SOON) from None
    except BrokerUnavailable as error:
        warn("the broker is unavailable", error=str(error))
        detail = "The broker does not answer. Jobs are still accepted, and run when it is back."
        raise Problem(503, "unavailable", detail, RETRY_SOON) from None
    if alive < workers:
        raise Problem(503, "too_few_workers", f"{alive} of the {workers} workers asked for are alive.", RETRY_SOON)
    return Readiness(workers=alive)


@router.get("/metrics", response_class=PlainTextResponse)
def get_metrics(service: TheService, _: Owner) -> Response:
    """Live workers, queue depth and age, durations and failures, over all keys, in Prometheus's text format."""
    workers = 0
    with suppress(BrokerUnavailable):
        workers = len(service.broker.workers())
    database = service.database
    figures = _Figures(backlog(database), totals(database), workers, service.webhooks.owed())
    return Response(generate_latest(figures), media_type="text/plain; version=0.0.4")


@dataclass
class _Figures(Collector):
    backlog: list[Backlog]
    totals: list[Total]
    workers: int
    webhooks: int

    def collect(self) -> Iterator[Metric]:
        yield GaugeMetricFamily("tvpfit_workers", "Workers that are alive and reach the broker.", self.workers)
        yield GaugeMetricFamily("tvpfit_webhooks_owed", "Webhooks of ended work, not yet delivered.", self.webhooks)
        yield from self._queues()
        yield from self._outcomes()
        yield from self._durations()

    def _queues(self) -> Iterator[Metric]:
        depth = GaugeMetricFamily("tvpfit_queue_depth", "Jobs that are queued.", labels=["lane"])
        age = GaugeMetricFamily("tvpfit_queue_age_seconds", "The age of the oldest queued job.", labels=["lane"])
        queued = {row.lane: row for row in self.backlog if row.status == "queued"}
        for lane in LANES:
            row = queued.get(lane, Backlog("queued", lane, 0, 0))
            depth.add_metric([lane], row.jobs)
            age.add_metric([lane], row.oldest_ms / 1000)
        running = sum(row.jobs for row in self.backlog if row.status == "running")
        yield from (depth, age, GaugeMetricFamily("tvpfit_jobs_running", "Jobs that are running.", running))

    def _outcomes(self) -> Iterator[Metric]:
        ended = CounterMetricFamily("tvpfit_jobs_ended", "Jobs that have ended.", labels=["status"])
        for status in ("succeeded", "failed", "cancelled"):
            ended.add_metric([status], sum(row.jobs for row in self.totals if row.status == status))
        codes = Counter[str]()
        for row in self.totals:
            codes[row.code] += row.jobs
        failures = CounterMetricFamily("tvpfit_job_failures", "Jobs that have failed.", labels=["code"])
        for code in sorted(filter(None, codes)):
            failures.add_metric([code], codes[code])
        yield from (ended, failures)

    def _durations(self) -> Iterator[Metric]:
        ran = [row for row in self.totals if row.status != "cancelled"]
        count = sum(row.jobs for row in ran)
        buckets = [(str(bound / 1000), sum(row.jobs for row in ran if row.up_to_ms <= bound)) for bound in BUCKETS_MS]
        yield HistogramMetricFamily(
            "tvpfit_job_duration_seconds",
            "From the start of a job's last attempt to its success or failure.",
            buckets=[*buckets, ("+Inf", count)],
            sum_value=sum(row.run_ms for row in ran) / 1000,
        )
        yield SummaryMetricFamily(
            "tvpfit_job_wait_seconds",
            "From a job's acceptance to the start of its last attempt.",
            count_value=count,
            sum_value=sum(row.wait_ms for row in ran) / 1000,
        )
