"""The form for a new job, and what its script asks while it is filled in. These routes are no part of the API."""

from collections.abc import Mapping, Sequence
from functools import cache, partial
from typing import Annotated, Any, BinaryIO, get_args

from anyio import to_thread
from fastapi import APIRouter, Query, Request, Response
from pydantic import BaseModel, Field

from tvpfit.errors import Fault, RequestError, refusal
from tvpfit.export.report import model_of
from tvpfit.export.typeset import typeset
from tvpfit.model.catalogue import catalogue
from tvpfit.spec.base import validated
from tvpfit.spec.expansion import expanded
from tvpfit.spec.limits import Limits
from tvpfit.spec.noise import Noise
from tvpfit.spec.observations import TimeUnit
from tvpfit.spec.parts import Model
from tvpfit.spec.reading import Reading
from tvpfit.spec.result import Result
from tvpfit.standards.sbml import read_sbml
from tvpfit.tables.observations import given_model
from tvpfit.tables.sheet import Sheet
from tvpfit_api.bodies import Body, Upload
from tvpfit_api.dependencies import Owner, OwnJob, TheService, find_job
from tvpfit_api.helpers import compute, download, is_large
from tvpfit_api.intake import read_json
from tvpfit_api.pages.preview import preview_of
from tvpfit_api.pages.remedies import remedy_for
from tvpfit_api.pages.rendering import PageRoute, page
from tvpfit_api.pages.typed_model import hold_to, model_from_text, parameters_of, text_of
from tvpfit_api.problems import Problem
from tvpfit_api.routes.tables import file_of
from tvpfit_api.sources import Source

router = APIRouter(route_class=PageRoute)
helpers = APIRouter(prefix="/new")

_LONGEST_TEXT, _LARGEST_SBML = 50_000, 5_000_000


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


def _described(model: Model, expressions: Sequence[str] = ()) -> dict[str, Any]:
    full = expanded(model)
    names = {"states": list(full.equations), "outputs": list(full.outputs), "drivers": parameters_of(full)}
    return {
        "model": model.model_dump(),
        "parameters": parameters_of(full, expressions),
        "typeset": typeset(model),
        **names,
    }


def _filled_in(model: Model, request: Mapping[str, Any]) -> dict[str, Any]:
    """All that the script needs to fill the form."""
    settings = {key: value for key, value in request.items() if key not in ("observations", "model")}
    parts = (request, *request.get("runs", {}).values())
    names = [name for part in parts for name in part.get("constants", {})]
    names += Noise.model_validate(request.get("noise", {})).names()
    return _described(model, names) | {"text": text_of(model), "spec": settings}


def _origin(source: Source, has_result: bool, calibrated: bool) -> dict[str, Any]:
    """A job to be edited; or if `calibrated`, its model and settings with its calibration in place of its runs."""
    spec, filenames = source.spec(), source.filenames
    result = source.documents.get(source.job_id, "result").load(Result) if has_result else None
    if calibrated and result and result.calibration:
        spec = {key: value for key, value in spec.items() if key not in ("runs", "recorded", "label", "predictions")}
        spec["calibration"], filenames, result = result.calibration.model_dump(mode="json"), [], None
    warnings = result.warnings if result else []
    remedies = [{"message": each.message, **remedy_for(each, source.request)._asdict()} for each in warnings]
    return _filled_in(model_of(spec), spec) | {"id": source.job_id, "files": filenames, "remedies": remedies}


@router.get("/new")
async def form_page(
    request: Request,
    service: TheService,
    owner: Owner,
    edited: Annotated[str | None, Query(alias="from")] = None,
    calibrated: bool = False,
) -> Response:
    job, origin = None, None
    if edited is not None:
        job = await to_thread.run_sync(find_job, service.store, owner, edited)
        heavy, source = await to_thread.run_sync(is_large, service, job.id), Source(service.documents, job.id)
        origin = await compute(service, heavy, _origin, source, job.status == "succeeded", calibrated)
    values: dict[str, Any] = {"entries": await to_thread.run_sync(_entries), "time_units": get_args(TimeUnit)}
    return page(request, "form.html", warms=True, job=job, origin=origin, calibrated=calibrated, **values)


@cache
def _entries() -> dict[str, Any]:
    return {
        name: entry.model_dump(include={"title", "description", "units"}) | _filled_in(entry.model, entry.request)
        for name, entry in catalogue().items()
    }


def _write_file(source: Source, number: int, file: BinaryIO) -> None:
    if not 0 <= number < len(source.filenames):
        raise Problem(404, "not_found", "This job has no such file.")
    file.write(source.file(number).content)


@helpers.get("/from/{id}/files/{number}")
async def file_of_job(service: TheService, job: OwnJob, number: int) -> Response:
    write = partial(_write_file, Source(service.documents, job.id), number)
    return await download(
        service, await to_thread.run_sync(is_large, service, job.id), write, "data", "application/octet-stream"
    )


def _imported(body: Body, limits: Limits) -> dict[str, Any]:
    try:
        if len(content := file_of(body).content) > _LARGEST_SBML:
            raise refusal((), f"the form takes {_LARGEST_SBML:,} bytes of SBML; for more, use 'tvpfit import'.")
        request = read_sbml(content, limits).request()
        model = given_model(request)
        hold_to(limits, model)
        limits.hold("names", len(request.get("constants", ())), (), "use a smaller model")
        return _filled_in(model, request)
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
    return _described(model, asked.expressions)


@helpers.post("/equations")
async def read_equations(service: TheService, body: Upload) -> dict[str, Any]:
    return await compute(service, body.heavy, _typed, body, service.settings.limits)


def _preview(body: Body, limits: Limits) -> dict[str, Any]:
    asked, file = _asked(body, limits), file_of(body)
    sheet = Sheet(file.content, file.name, asked.reading, limits, asked.times or None)
    return preview_of(sheet, asked.times, asked.names, asked.parameters)


@helpers.post("/preview")
async def preview_file(service: TheService, body: Upload) -> dict[str, Any]:
    return await compute(service, True, _preview, body, service.settings.limits)
