"""A result for people: its curves as a table, and its figures."""

from typing import Annotated, Any

from anyio import to_thread
from fastapi import APIRouter, Path, Query, Response

from tvpfit import plots
from tvpfit.errors import shorten, suggest
from tvpfit.spec.result import Ensemble, History, Result
from tvpfit.tables.export import result_csv
from tvpfit_api.bodies import LARGE_BYTES, compute
from tvpfit_api.dependencies import SucceededJob, TheService
from tvpfit_api.problems import Problem, problems
from tvpfit_api.service import Service
from tvpfit_store.records import DocumentName

router = APIRouter(prefix="/v1/jobs/{id}", tags=["Results"], responses=problems(404, 409))

_IMAGE_TYPES = {"svg": "image/svg+xml", "png": "image/png"}
_NAMES = " ".join(f"`{name}`: {about.title.lower()}." for name, about in plots.FIGURES.items())
Name = Annotated[plots.FigureName, Path(description=f"{_NAMES} A result with nothing to show in one gives 404.")]
RunName = Annotated[str | None, Query(description="One of the further `runs`, in place of the request's own rows.")]


def _gives(media_type: str) -> dict[str, Any]:
    content = {media_type: {"schema": {"type": "string", "format": "binary"}}}
    return {"response_class": Response, "responses": {200: {"content": content}}}


def _as_csv(result: bytes) -> bytes:
    return result_csv(Result.model_validate_json(result))


def _draw(name: plots.FigureName, kind: plots.Format, run: str | None, stored: dict[str, bytes]) -> bytes | str:
    """The image, or else why there is none."""
    result = Result.model_validate_json(stored["result"])
    if run is not None and run not in result.runs:
        return f"This result has no run '{shorten(run)}'. {suggest(run, result.runs)}"
    if name not in (drawable := plots.figures_of(result if run is None else result.of_run(run))):
        return f"This result has nothing to show in '{name}'; it has {', '.join(drawable)}."
    history = History.model_validate_json(stored["history"])
    ensemble = Ensemble.model_validate_json(stored["ensemble"]) if "ensemble" in stored else None
    return plots.image(plots.plot(result, name, history=history, ensemble=ensemble, run=run), kind)


async def _figure(
    service: Service, job_id: str, name: plots.FigureName, kind: plots.Format, run: str | None
) -> Response:
    needs: list[DocumentName] = ["result", "history"]
    needs += ["ensemble"] if name in ("history", "pairs") else []
    stored = {str(need): await to_thread.run_sync(service.store.document, job_id, need) for need in needs}
    # Always in a helper process: matplotlib holds the interpreter's lock, and is not safe in threads.
    drawn = await compute(service, True, _draw, name, kind, run, stored)
    if isinstance(drawn, str):
        raise Problem(404, "no_figure", drawn)
    headers = {
        "Cache-Control": "private, max-age=3600",
        "Vary": "Authorization, X-API-Key, Cookie",
        "Content-Security-Policy": "default-src 'none'; style-src 'unsafe-inline'; img-src data:",
    }
    return Response(drawn, media_type=_IMAGE_TYPES[kind], headers=headers)


@router.get("/result.csv", **_gives("text/csv"))
async def get_result_csv(service: TheService, job: SucceededJob) -> Response:
    """The curves and states over the grid, for a spreadsheet: `t`, then each name's mean, sd, lower and upper."""
    result = await to_thread.run_sync(service.store.document, job.id, "result")
    table = await compute(service, len(result) > LARGE_BYTES, _as_csv, result)
    disposition = f'attachment; filename="tvpfit-{job.id}.csv"'
    return Response(table, media_type="text/csv", headers={"Content-Disposition": disposition})


@router.get("/plots/{name}.svg", **_gives(_IMAGE_TYPES["svg"]))
async def get_plot_svg(service: TheService, job: SucceededJob, name: Name, run: RunName = None) -> Response:
    """A figure as a vector image, with its text editable."""
    return await _figure(service, job.id, name, "svg", run)


@router.get("/plots/{name}.png", **_gives(_IMAGE_TYPES["png"]))
async def get_plot_png(service: TheService, job: SucceededJob, name: Name, run: RunName = None) -> Response:
    """A figure at 200 dots an inch."""
    return await _figure(service, job.id, name, "png", run)
