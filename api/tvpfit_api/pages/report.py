"""The report on one job."""

from typing import Annotated, Any

from anyio import to_thread
from fastapi import APIRouter, Query, Request, Response

from tvpfit import plots
from tvpfit.export.report import findings
from tvpfit.spec.base import validated
from tvpfit.spec.limits import Limits
from tvpfit.spec.result import Result
from tvpfit.tables.observations import FileOptions
from tvpfit_api.dependencies import OwnJob, SucceededJob, TheService
from tvpfit_api.drawing import file_of_run
from tvpfit_api.helpers import compute, is_large
from tvpfit_api.pages.origins import ADVICE, advice_of
from tvpfit_api.pages.rendering import PageRoute, page
from tvpfit_api.pages.zoom import Zoom
from tvpfit_api.sources import Source
from tvpfit_store.records import ID_PATTERN

router = APIRouter(route_class=PageRoute)

_Earlier = Annotated[str | None, Query(pattern=f"^{ID_PATTERN}$")]


def _changing(result: Result) -> list[str]:
    """The names of curves, states and outputs, in any run."""
    runs = [result.as_run(), *result.runs.values()]
    return list(dict.fromkeys(name for run in runs for name in (*run.varying, *run.states)))


def _findings(source: Source, run: str | None, start: str | None, stop: str | None) -> dict[str, Any]:
    whole = source.documents.get(source.job_id, "result").load(Result)
    run = run if run in whole.runs else None
    result = whole if run is None else whole.of_run(run)
    return findings(whole, source.request, run) | {
        "calibrates": whole.calibration is not None,
        "advice": (len(whole.warnings), ADVICE, advice_of(whole)),
        "changing": _changing(whole),
        "predicts": bool(whole.predictions),
        "remedies": [(whole.warnings.index(each), each.offered) for each in result.warnings],
        "zoom": Zoom.of(result, start, stop) if len(result.grid) > 1 else None,
    }


@router.get("/jobs/{id}")
async def report_page(
    request: Request,
    service: TheService,
    job: OwnJob,
    run: str | None = None,
    start: str | None = None,
    stop: str | None = None,
    overlay: str | None = None,
    curve: str | None = None,
    after: _Earlier = None,
    meant_for: _Earlier = None,
) -> Response:
    """`after` is the job from which this one was edited, and `meant_for` the one that it is to calibrate."""
    found = None
    if job.status == "succeeded":
        heavy = await to_thread.run_sync(is_large, service, job.id)
        found = await compute(service, heavy, _findings, Source(service.documents, job.id), run, start, stop)
    # The query that the page's own links and forms carry on.
    kept = {
        "run": found and found["run"],
        "overlay": overlay,
        "curve": overlay and curve,
        "after": after,
        "meant_for": meant_for,
    }
    values: dict[str, Any] = {
        "kept": {key: value for key, value in kept.items() if value},
        "over_time": plots.OVER_TIME,
        "narrowed": plots.NARROWED,
    }
    return page(request, "report.html", warms=not job.ended, job=job, found=found, **values)


def _headings(source: Source, run: str | None, limits: Limits) -> list[str]:
    sheet = validated(FileOptions, source.spec()).sheet_of(file_of_run(source, run), limits)
    return [column.heading for column in sheet.columns if column.kind == "numbers"]


@router.get("/jobs/{id}/headings")
async def headings(service: TheService, job: SucceededJob, run: str | None = None) -> list[str]:
    """The columns that can be laid over a curve."""
    return await compute(service, True, _headings, Source(service.documents, job.id), run, service.settings.limits)
