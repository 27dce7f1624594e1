"""Several jobs side by side."""

from typing import Annotated, Any

from fastapi import APIRouter, Depends, Query, Request, Response

from tvpfit.errors import refusal
from tvpfit.export import estimates
from tvpfit.export.answers import answer_rows
from tvpfit.export.report import model_of, without_rows
from tvpfit.export.summary import reasons_of, warnings_in_words
from tvpfit.spec.calibration import digest_of
from tvpfit.spec.expansion import expanded
from tvpfit.spec.lists import flattened
from tvpfit.spec.result import Result
from tvpfit.spec.runs import MAIN
from tvpfit_api import drawing
from tvpfit_api.dependencies import Owner, Store, TheService, find_job
from tvpfit_api.helpers import compute
from tvpfit_api.pages.rendering import PageRoute, page
from tvpfit_api.routes.exports import image_response
from tvpfit_api.sources import Source
from tvpfit_store.documents import Documents

router = APIRouter(prefix="/compare", route_class=PageRoute)

# As many as have colours that everyone tells apart.
MOST_COMPARED = 6


def _titles(store: Store, owner: Owner, job: Annotated[list[str], Query()] = []) -> dict[str, str]:  # noqa: B006
    jobs = [find_job(store, owner, job_id) for job_id in list(dict.fromkeys(job))[: MOST_COMPARED + 1]]
    if not 2 <= len(jobs) <= MOST_COMPARED or any(each.status != "succeeded" for each in jobs):
        raise refusal((), f"Choose 2 to {MOST_COMPARED} jobs that have succeeded.")
    return {each.id: f"{number}. {each.label or f'Job {each.id[-8:]}'}" for number, each in enumerate(jobs, 1)}


Titles = Annotated[dict[str, str], Depends(_titles)]


def _column(result: Result, request: dict[str, Any]) -> dict[str, str]:
    cells = {"Warnings": warnings_in_words(reasons_of(result)) or "None"}
    cells |= {name: f"{value} ({interval})" if interval else value for name, value, interval in answer_rows(result)}
    cells |= {f"{name}(t)": words for name, words in estimates.curve_lines(result).items()}
    cells |= {line.name: f"{line.mean} ± {line.sd}" for line in estimates.estimate_lines(result)}
    constants = flattened(request.get("constants", {}))
    numbers = {name: value for name, value in constants.items() if not isinstance(value, dict)}
    cells |= {estimates.with_unit(result, name): f"{value:.6g}, given" for name, value in numbers.items()}
    for line in estimates.column_lines(result):
        cells[f"{line.name}: noise"] = line.noise
        cells[f"{line.name}: misfit, autocorrelation"] = f"{line.misfit}, {line.autocorrelation}"
    return cells


def _fitted_readings(source: Source, result: Result) -> int:
    """Equal for two jobs only if their evidence is about the same readings."""
    runs = [run for run in (result, *map(result.of_run, result.runs)) if run.grid]
    return hash(repr([_taken_as(run, table) for run, table in zip(runs, source.tables.values(), strict=False)]))


def _taken_as(run: Result, table: dict[str, list[Any]]) -> list[str]:
    """A count or a reading at a limit has a probability, and any other a density."""
    taken = []
    for name, fit in run.diagnostics.residuals.items():
        how = run.noise.of(name)
        taken.append(repr((table.get(name), fit.count, fit.outliers, how.limits, bool(how.counts), how.cumulative)))
    return sorted(taken)


def _system(request: dict[str, Any], curves: set[str]) -> list[Any]:
    """All that a curve could make up for. Whether a name among `curves` varies at all is a fair question, though."""
    runs = {MAIN: request} | request.get("runs", {})
    given = [
        ({key: value for key, value in run.get("constants", {}).items() if key not in curves}, run.get("events"))
        for run in runs.values()
    ]
    return [digest_of(expanded(model_of(request))), request.get("calibration"), given]


def _side_by_side(documents: Documents, job_ids: list[str]) -> dict[str, Any]:
    columns = []
    evidence = []
    requests = []
    readings = set()
    curves: set[str] = set()
    for job_id in job_ids:
        source = Source(documents, job_id)
        result = documents.get(job_id, "result").load(Result)
        columns.append(_column(result, source.request))
        evidence.append(result.diagnostics.log_evidence)
        requests.append(without_rows(source.request))
        readings.add(_fitted_readings(source, result))
        curves.update(result.varying, *(run.varying for run in result.runs.values()))

    systems = [_system(request, curves) for request in requests]
    obstacle = None
    if len(readings) > 1:
        obstacle = "readings"
    elif curves and any(system != systems[0] for system in systems):
        obstacle = "constants"
    rows = [] if obstacle else _ranking(evidence)
    names = {name: None for column in columns for name in column}
    rows += [[name, *(column.get(name, "") for column in columns)] for name in names]
    return {"rows": rows, "obstacle": obstacle}


def _ranking(evidence: list[float]) -> list[list[str]]:
    best = max(evidence)
    return [
        ["Log evidence", *(f"{each:.1f}" for each in evidence)],
        ["Behind the best", *(f"{best - each:.1f}" if each < best else "best" for each in evidence)],
    ]


@router.get("")
async def compare_page(request: Request, service: TheService, titles: Titles) -> Response:
    found = await compute(service, True, _side_by_side, service.documents, list(titles))
    return page(request, "compare.html", titles=titles, **found)


@router.get("/curves.svg")
async def curves(service: TheService, titles: Titles, narrow: bool = False) -> Response:
    return image_response(await compute(service, True, drawing.overlaid, service.documents, titles, narrow), "svg")
