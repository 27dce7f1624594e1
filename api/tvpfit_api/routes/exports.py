"""A result for people: its curves as tables, and its figures."""

from collections.abc import Callable
from functools import partial
from typing import Annotated, BinaryIO

from anyio import to_thread
from fastapi import APIRouter, Path, Query, Response

from tvpfit import plots
from tvpfit.errors import shorten, suggest
from tvpfit.export.spreadsheets import Part, curve_parts, prediction_parts, write_csv
from tvpfit.spec.result import Ensemble, History, Result
from tvpfit_api.bodies import LARGE_BYTES
from tvpfit_api.dependencies import SucceededJob, TheService
from tvpfit_api.helpers import compute, download
from tvpfit_api.openapi import gives
from tvpfit_api.problems import Problem, problems
from tvpfit_api.service import Service
from tvpfit_store.documents import Documents

router = APIRouter(prefix="/v1/jobs/{id}", tags=["Results"], responses=problems(404, 409))

_IMAGE_TYPES = {"svg": "image/svg+xml", "png": "image/png"}
_NAMES = " ".join(f"`{name}`: {about.title.lower()}." for name, about in plots.FIGURES.items())
Name = Annotated[plots.FigureName, Path(description=f"{_NAMES} A result with nothing to show in one gives 404.")]
RunName = Annotated[str | None, Query(description="One of the further `runs`, in place of the request's own rows.")]


def _write_table(documents: Documents, job_id: str, parts_of: Callable[[Result], list[Part]], file: BinaryIO) -> None:
    if not (parts := parts_of(documents.get(job_id, "result").load(Result))):
        raise Problem(404, "no_predictions", "This job has no predictions; post some to its /predictions.")
    write_csv(file, lambda: parts)


async def _table(service: Service, job_id: str, parts_of: Callable[[Result], list[Part]], suffix: str = "") -> Response:
    heavy = (await to_thread.run_sync(service.documents.get, job_id, "result")).size > LARGE_BYTES
    write = partial(_write_table, service.documents, job_id, parts_of)
    return await download(service, heavy, write, f"tvpfit-{job_id}{suffix}.csv")


def _draw(documents: Documents, job_id: str, name: plots.FigureName, kind: plots.Format, run: str | None) -> bytes:
    result = documents.get(job_id, "result").load(Result)
    if run is not None and run not in result.runs:
        raise Problem(404, "no_figure", f"This result has no run '{shorten(run)}'. {suggest(run, result.runs)}")
    if name not in (drawable := plots.figures_of(result if run is None else result.of_run(run))):
        raise Problem(404, "no_figure", f"This result has nothing to show in '{name}'; it has {', '.join(drawable)}.")
    history = documents.get(job_id, "history").load(History)
    ensemble = documents.get(job_id, "ensemble").load(Ensemble) if name in ("history", "pairs") else None
    return plots.image(plots.plot(result, name, history=history, ensemble=ensemble, run=run), kind)


async def _figure(
    service: Service, job_id: str, name: plots.FigureName, kind: plots.Format, run: str | None
) -> Response:
    # Always in a helper process: matplotlib holds the interpreter's lock, and is not safe in threads.
    drawn = await compute(service, True, _draw, service.documents, job_id, name, kind, run)
    headers = {
        "Cache-Control": "private, max-age=3600",
        "Vary": "Authorization, X-API-Key, Cookie",
        "Content-Security-Policy": "default-src 'none'; style-src 'unsafe-inline'; img-src data:",
    }
    return Response(drawn, media_type=_IMAGE_TYPES[kind], headers=headers)


@router.get("/result.csv", **gives("text/csv"))
async def get_result_csv(service: TheService, job: SucceededJob) -> Response:
    """The curves and states over the grid, for a spreadsheet: `t`, then each name's mean, sd, lower and upper."""
    return await _table(service, job.id, curve_parts)


@router.get("/predictions.csv", **gives("text/csv"))
async def get_predictions_csv(service: TheService, job: SucceededJob) -> Response:
    """The predictions one under another, numbered from 1. A job that has none gives 404."""
    return await _table(service, job.id, prediction_parts, "-predictions")


@router.get("/plots/{name}.svg", **gives(_IMAGE_TYPES["svg"]))
async def get_plot_svg(service: TheService, job: SucceededJob, name: Name, run: RunName = None) -> Response:
    """A figure as a vector image, with its text editable."""
    return await _figure(service, job.id, name, "svg", run)


@router.get("/plots/{name}.png", **gives(_IMAGE_TYPES["png"]))
async def get_plot_png(service: TheService, job: SucceededJob, name: Name, run: RunName = None) -> Response:
    """A figure at 200 dots an inch."""
    return await _figure(service, job.id, name, "png", run)
