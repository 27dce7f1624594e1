"""The form for a new job, and what its script asks while it is filled in. These routes are no part of the API."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Annotated, Any, get_args

from fastapi import APIRouter, Request, Response
from pydantic import BaseModel, Field

from tvpfit.errors import Fault, RequestError, refusal, shorten
from tvpfit.model.catalogue import catalogue
from tvpfit.spec.base import validated
from tvpfit.spec.expansion import expanded
from tvpfit.spec.limits import Limits
from tvpfit.spec.observations import TimeUnit
from tvpfit.spec.parts import Model
from tvpfit.spec.reading import Reading
from tvpfit.standards.sbml import from_sbml
from tvpfit.tables.matching import match
from tvpfit.tables.observations import given_model
from tvpfit.tables.sheet import Sheet
from tvpfit_api.bodies import Body, Upload
from tvpfit_api.dependencies import Owner, TheService
from tvpfit_api.helpers import compute
from tvpfit_api.intake import read_json
from tvpfit_api.pages.rendering import PageRoute, page
from tvpfit_api.pages.typed_model import model_from_text, parameters_of, text_of
from tvpfit_api.routes.tables import file_of

router = APIRouter(route_class=PageRoute)
helpers = APIRouter(prefix="/new")

_ROWS_SHOWN = 5
_LONGEST_TEXT, _LARGEST_SBML = 50_000, 5_000_000


class _Asked(BaseModel):
    """The part `spec` of what the script sends."""

    text: str = ""
    # Those in start values, events and noise.
    expressions: list[Annotated[str, Field(max_length=1_000)]] = Field([], max_length=1_000)
    reading: Reading = Reading()
    # The names to find columns for, and those that no column is to be taken for.
    names: list[str] = Field([], max_length=1_000)
    parameters: list[str] = Field([], max_length=1_000)


def _asked(body: Body, limits: Limits) -> _Asked:
    return validated(_Asked, read_json(body.spec or b"{}", limits))


def _described(model: Model, expressions: Sequence[str] = ()) -> dict[str, Any]:
    full = expanded(model)
    names = {"states": list(full.equations), "outputs": list(full.outputs), "drivers": parameters_of(full)}
    return {"model": model.model_dump(), "parameters": parameters_of(full, expressions), **names}


def _filled_in(model: Model, request: Mapping[str, Any]) -> dict[str, Any]:
    """All that the script needs to fill the form."""
    return _described(model, list(request.get("constants", {}))) | {
        "text": text_of(model),
        **{key: request.get(key, {}) for key in ("constants", "varying", "initial", "noise")},
        **{key: request.get(key) for key in ("start", "steady", "events")},
    }


@router.get("/new")
def form_page(request: Request, _: Owner) -> Response:
    entries = {
        name: entry.model_dump(include={"title", "description", "units"}) | _filled_in(entry.model, entry.request)
        for name, entry in catalogue().items()
    }
    return page(request, "form.html", entries=entries, time_units=get_args(TimeUnit))


def _imported(body: Body, limits: Limits) -> dict[str, Any]:
    try:
        if len(content := file_of(body)) > _LARGEST_SBML:
            raise refusal((), f"the form takes {_LARGEST_SBML:,} bytes of SBML; for more, use 'tvpfit import'.")
        request = from_sbml(content)
        limits.hold("states", len(request["model"]["equations"]), (), "use a smaller model")
        limits.hold("names", len(request.get("constants", ())), (), "use a smaller model")
        return _filled_in(given_model(request), request)
    except RequestError as error:
        raise RequestError(*(Fault(("sbml",), fault.message) for fault in error.faults)) from None


@helpers.post("/sbml")
async def import_sbml(service: TheService, body: Upload) -> dict[str, Any]:
    return await compute(service, True, _imported, body, service.settings.limits)


def _typed(body: Body, limits: Limits) -> dict[str, Any]:
    asked = _asked(body, limits)
    if len(asked.text) > _LONGEST_TEXT:
        raise refusal(("model",), f"the form takes {_LONGEST_TEXT:,} characters; send a larger model to /v1/jobs.")
    return _described(given_model({"model": model_from_text(asked.text, asked.expressions)}), asked.expressions)


@helpers.post("/equations")
async def read_equations(service: TheService, body: Upload) -> dict[str, Any]:
    return await compute(service, body.heavy, _typed, body, service.settings.limits)


def _preview(body: Body, limits: Limits) -> dict[str, Any]:
    """Unlike `/v1/tables` this goes on past a bad column, which the user may not need."""
    asked = _asked(body, limits)
    sheet = Sheet(file_of(body), body.filename, asked.reading, limits)
    faults: list[Fault] = []
    columns = []
    for column in sheet.columns:
        try:
            cells = sheet.shown(column)
        except RequestError as error:
            cells = column.cells
            faults += error.faults
        first = [shorten(cell, 30) if isinstance(cell, str) else cell for cell in cells[:_ROWS_SHOWN]]
        columns.append({"heading": column.heading, "kind": column.kind, "cells": first})
    matched = {}
    with suppress(RequestError):
        matched = {name: column.heading for name, column in match(sheet, asked.names, {}, asked.parameters).items()}
    return {
        "rows": sheet.rows,
        "columns": columns,
        "matched": matched,
        "notes": [*sheet.notes, *(note for column in sheet.columns for note in column.notes)],
        "errors": [{"field": fault.field, "message": fault.message} for fault in faults[:5]],
    }


@helpers.post("/preview")
async def preview_file(service: TheService, body: Upload) -> dict[str, Any]:
    return await compute(service, True, _preview, body, service.settings.limits)
