"""A result for people: its curves as tables, its figures and its report."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Annotated, BinaryIO

from anyio import to_thread
from fastapi import APIRouter, Depends, Path, Query, Response
from pydantic import Field

from tvpfit import plots
from tvpfit.errors import refusal
from tvpfit.export.spreadsheets import Part, curve_parts, prediction_parts, write_csv
from tvpfit.spec.base import LARGEST
from tvpfit.spec.result import Result
from tvpfit_api import drawing
from tvpfit_api.dependencies import SucceededJob, TheService
from tvpfit_api.helpers import compute, download, is_large
from tvpfit_api.openapi import gives
from tvpfit_api.problems import Problem, problems
from tvpfit_api.service import Service
from tvpfit_store.documents import Documents

router = APIRouter(prefix="/v1/jobs/{id}", tags=["Results"], responses=problems(404, 409))

_IMAGE_TYPES = {"svg": "image/svg+xml", "png": "image/png"}
_NAMES = " ".join(f"`{name}`: {about.title.lower()}." for name, about in plots.FIGURES.items())
Name = Annotated[plots.FigureName, Path(description=f"{_NAMES} A result with nothing to show in one gives 404.")]
Time = Annotated[float, Field(allow_inf_nan=False, ge=-LARGEST, le=LARGEST)]
Run = Annotated[str | None, Query(max_length=100, description="One of the further `runs`, to be shown alone.")]
Overlay = Annotated[str | None, Query(description="A heading in the job's file, to draw over `curves`.")]
Overlaid = Annotated[str | None, Query(description="The curve that `overlay` is drawn on. Default: the first.")]


def _write_table(documents: Documents, job_id: str, parts_of: Callable[[Result], list[Part]], file: BinaryIO) -> None:
    if not (parts := parts_of(documents.get(job_id, "result").load(Result))):
        raise Problem(404, "no_predictions", "This job has no predictions; post some to its /predictions.")
    write_csv(file, lambda: parts)


async def _table(service: Service, job_id: str, parts_of: Callable[[Result], list[Part]], suffix: str = "") -> Response:
    heavy = await to_thread.run_sync(is_large, service, job_id)
    write = partial(_write_table, service.documents, job_id, parts_of)
    return await download(service, heavy, write, f"tvpfit-{job_id}{suffix}.csv")


@dataclass
class _View:
    """The query of a figure."""

    run: Run = None
    start: Annotated[Time | None, Query(description="With `stop`: zoom to this stretch of model time.")] = None
    stop: Annotated[Time | None, Query(description="The end of the stretch.")] = None
    overlay: Overlay = None
    curve: Overlaid = None
    narrow: Annotated[bool, Query(description="Draw a figure whose panels are stacked at a phone's width.")] = False

    def of(self, name: plots.FigureName, kind: plots.Format) -> drawing.Wanted:
        span = None
        if self.start is not None or self.stop is not None:
            if self.start is None or self.stop is None or self.start >= self.stop:
                raise refusal(("stop",), "give both 'start' and 'stop', with 'stop' the later.")
            span = (self.start, self.stop)
        return drawing.Wanted(name, kind, self.run, span, self.overlay, self.curve, self.narrow)


View = Annotated[_View, Depends()]


def image_response(image: bytes, kind: plots.Format, *, final: bool = True) -> Response:
    headers = {
        "Cache-Control": "private, max-age=3600" if final else "no-store",
        "Vary": "Authorization, X-API-Key, Cookie",
        "Content-Security-Policy": "default-src 'none'; style-src 'unsafe-inline'; img-src data:",
    }
    return Response(image, media_type=_IMAGE_TYPES[kind], headers=headers)


async def _figure(service: Service, job_id: str, wanted: drawing.Wanted) -> Response:
    documents = service.documents
    is_kept = False
    if wanted.stored_as:
        is_kept = await to_thread.run_sync(documents.find, job_id, wanted.stored_as) is not None
    try:
        image = await compute(service, not is_kept, drawing.figure, documents, job_id, wanted, service.settings.limits)
    except drawing.NoFigure as error:
        raise Problem(404, "no_figure", str(error)) from None
    return image_response(image, wanted.kind)


@router.get("/report.html", **gives("text/html"))
async def get_report(
    service: TheService, job: SucceededJob, run: Run = None, overlay: Overlay = None, curve: Overlaid = None
) -> Response:
    """The report as one file that needs nothing else, with the figures, a paragraph of methods and the request."""
    curves = drawing.Wanted("curves", "svg", run, overlay=overlay, curve=curve)
    write = partial(drawing.write_report, service.documents, job.id, curves, job.notes, service.settings.limits)
    try:
        return await download(service, True, write, f"tvpfit-{job.id}.html", "text/html")
    except drawing.NoFigure as error:
        raise Problem(404, "no_figure", str(error)) from None


@router.get("/result.csv", **gives("text/csv"))
async def get_result_csv(service: TheService, job: SucceededJob) -> Response:
    """The curves and states over the grid, for a spreadsheet: `t`, then each name's mean, sd, lower and upper."""
    return await _table(service, job.id, curve_parts)


@router.get("/predictions.csv", **gives("text/csv"))
async def get_predictions_csv(service: TheService, job: SucceededJob) -> Response:
    """The predictions one under another, numbered from 1. A job that has none gives 404."""
    return await _table(service, job.id, prediction_parts, "-predictions")


@router.get("/plots/{name}.svg", **gives(_IMAGE_TYPES["svg"]))
async def get_plot_svg(service: TheService, job: SucceededJob, name: Name, view: View) -> Response:
    """A figure as a vector image, with its text editable."""
    return await _figure(service, job.id, view.of(name, "svg"))


@router.get("/plots/{name}.png", **gives(_IMAGE_TYPES["png"]))
async def get_plot_png(service: TheService, job: SucceededJob, name: Name, view: View) -> Response:
    """A figure at 200 dots an inch."""
    return await _figure(service, job.id, view.of(name, "png"))
