"""The list of jobs, and the report on one."""

from typing import Annotated, Any, get_args

from anyio import to_thread
from fastapi import APIRouter, Query, Request, Response

from tvpfit import plots
from tvpfit.export import estimates
from tvpfit.model.catalogue import catalogue
from tvpfit.spec.result import Result
from tvpfit_api.bodies import LARGE_BYTES
from tvpfit_api.dependencies import Owner, OwnJob, Store, TheService
from tvpfit_api.helpers import compute
from tvpfit_api.pages.rendering import PageRoute, page
from tvpfit_store.documents import Documents
from tvpfit_store.records import ID_PATTERN, Status

router = APIRouter(route_class=PageRoute)

_JOBS_ON_A_PAGE = 20


@router.get("/")
def jobs_page(
    request: Request,
    store: Store,
    owner: Owner,
    status: Status | None = None,
    cursor: Annotated[str | None, Query(pattern=f"^{ID_PATTERN}$")] = None,
) -> Response:
    jobs, older = store.page(owner, limit=_JOBS_ON_A_PAGE, cursor=cursor, status=status)
    filters: dict[str, Any] = {"statuses": get_args(Status), "chosen": status, "cursor": cursor, "older": older}
    return page(request, "jobs.html", jobs=jobs, examples=catalogue().values(), **filters)


def _findings(documents: Documents, job_id: str, run: str | None) -> dict[str, Any]:
    result = documents.get(job_id, "result").load(Result)
    run = run if run in result.runs else None
    result = result if run is None else result.of_run(run)
    return {
        "run": run,
        "runs": estimates.run_lines(result),
        "assumptions": estimates.assumption_lines(result),
        "solutions": estimates.solution_table(result),
        "calibrates": result.calibration is not None,
        "warnings": result.warnings,
        "figures": [
            (name, plots.FIGURES[name].title, plots.FIGURES[name].caption) for name in plots.figures_of(result)
        ],
        "curves": [
            (name, words, result.varying[name].formula, estimates.coefficient_lines(result, name))
            for name, words in estimates.curve_lines(result).items()
        ],
        "estimates": estimates.estimate_lines(result),
        "columns": estimates.column_lines(result),
        "provenance": result.provenance,
        "clock": result.epoch and f"Model time is in {result.time_unit}s since {result.epoch.replace('T', ' ')}.",
    }


@router.get("/jobs/{id}")
async def report_page(request: Request, service: TheService, job: OwnJob, run: str | None = None) -> Response:
    found = None
    if job.status == "succeeded":
        document = await to_thread.run_sync(service.documents.get, job.id, "result")
        found = await compute(service, document.size > 4 * LARGE_BYTES, _findings, service.documents, job.id, run)
    return page(request, "report.html", job=job, found=found)
