"""The form for a new job, and what its script asks while it is filled in. These routes are no part of the API."""

from functools import partial
from typing import Annotated, Any, BinaryIO, get_args

from anyio import to_thread
from fastapi import APIRouter, Query, Request, Response
from pydantic import BaseModel, Field

from tvpfit.errors import Fault, RequestError, refusal
from tvpfit.spec.base import validated
from tvpfit.spec.limits import Limits
from tvpfit.spec.observations import TimeUnit
from tvpfit.spec.reading import Reading
from tvpfit.standards.sbml import read_sbml
from tvpfit.tables.observations import given_model
from tvpfit.tables.sheet import Sheet
from tvpfit_api.bodies import Body, Upload
from tvpfit_api.dependencies import Owner, OwnJob, TheService, find_batch, find_job
from tvpfit_api.helpers import compute, download, is_large
from tvpfit_api.intake import read_json
from tvpfit_api.pages import origins
from tvpfit_api.pages.preview import preview_of
from tvpfit_api.pages.rendering import PageRoute, page
from tvpfit_api.pages.typed_model import hold_to, model_from_text
from tvpfit_api.problems import Problem
from tvpfit_api.routes.tables import file_of
from tvpfit_api.sources import PLATE, Source
from tvpfit_store.records import UPLOAD

router = APIRouter(route_class=PageRoute)
helpers = APIRouter(prefix="/new")

_LONGEST_TEXT = 50_000
_LARGEST_SBML = 5_000_000


class _Asked(BaseModel):
    """The part `spec` of what the script sends."""

    text: str = ""
    # Those in start values, events and noise.
    expressions: list[Annotated[str, Field(max_length=1_000)]] = Field([], max_length=1_000)
    reading: Reading = Reading()
    times: list[str | int] = Field([], max_length=10)
    # The names to find columns for, and those that no column is to be taken for.
    names: list[str] = Field([], max_length=1_000)
    parameters: list[str] = Field([], max_length=1_000)


def _asked(body: Body, limits: Limits) -> _Asked:
    return validated(_Asked, read_json(body.spec or b"{}", limits))


@router.get("/new")
async def form_page(
    request: Request,
    service: TheService,
    owner: Owner,
    edited: Annotated[str | None, Query(alias="from")] = None,
    calibrated: bool = False,
    of_batch: Annotated[str | None, Query(alias="batch")] = None,
) -> Response:
    values: dict[str, Any] = {"job": None, "batch": None, "origin": None, "calibrated": calibrated}
    if edited is not None:
        job = await to_thread.run_sync(find_job, service.store, owner, edited)
        heavy = await to_thread.run_sync(is_large, service, job.id)
        source = Source(service.documents, job.id)
        values["job"] = job
        values["origin"] = await compute(service, heavy, origins.of_job, source, job.status == "succeeded", calibrated)
    elif of_batch is not None:
        batch = await to_thread.run_sync(find_batch, service.store, owner, of_batch)
        if not (jobs := await to_thread.run_sync(service.store.jobs_of, batch.id)):
            raise Problem(404, "not_found", "This batch has been deleted.")
        values["batch"] = batch
        values["origin"] = await compute(service, True, origins.of_batch, service.documents, jobs, batch.label)
    values |= {"entries": await to_thread.run_sync(origins.entries), "time_units": get_args(TimeUnit)}
    return page(request, "form.html", warms=True, **values)


def _write_file(source: Source, number: int, file: BinaryIO) -> None:
    if not 0 <= number < len(source.filenames):
        raise Problem(404, "not_found", "This job has no such file.")
    file.write(source.file(number).content)


@helpers.get("/from/{id}/files/{number}")
async def file_of_job(service: TheService, job: OwnJob, number: int, plate: bool = False) -> Response:
    write = partial(_write_file, Source(service.documents, job.id, PLATE if plate else UPLOAD), number)
    heavy = plate or await to_thread.run_sync(is_large, service, job.id)
    return await download(service, heavy, write, "data", "application/octet-stream")


def _imported(body: Body, limits: Limits) -> dict[str, Any]:
    try:
        content = file_of(body).content
        if len(content) > _LARGEST_SBML:
            raise refusal((), f"the form takes {_LARGEST_SBML:,} bytes of SBML; for more, use 'tvpfit import'.")
        request = read_sbml(content, limits).request()
        model = given_model(request)
        hold_to(limits, model)
        limits.hold("names", len(request.get("constants", ())), (), "use a smaller model")
        return origins.filled_in(model, request)
    except RequestError as error:
        raise RequestError(*(Fault(("sbml",), fault.message) for fault in error.faults)) from None


@helpers.post("/sbml")
async def import_sbml(service: TheService, body: Upload) -> dict[str, Any]:
    return await compute(service, True, _imported, body, service.settings.limits)


def _typed(body: Body, limits: Limits) -> dict[str, Any]:
    asked = _asked(body, limits)
    if len(asked.text) > _LONGEST_TEXT:
        raise refusal(("model",), f"the form takes {_LONGEST_TEXT:,} characters; send a larger model to /v1/jobs.")
    model = given_model({"model": model_from_text(asked.text, asked.expressions)})
    hold_to(limits, model)
    return origins.described(model, asked.expressions)


@helpers.post("/equations")
async def read_equations(service: TheService, body: Upload) -> dict[str, Any]:
    return await compute(service, body.heavy, _typed, body, service.settings.limits)


def _preview(body: Body, limits: Limits) -> dict[str, Any]:
    asked = _asked(body, limits)
    file = file_of(body)
    sheet = Sheet(file.content, file.name, asked.reading, limits, asked.times or None)
    return preview_of(sheet, asked.times, asked.names, asked.parameters)


@helpers.post("/preview")
async def preview_file(service: TheService, body: Upload) -> dict[str, Any]:
    return await compute(service, True, _preview, body, service.settings.limits)
