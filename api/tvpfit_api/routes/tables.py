"""How a file is read, before a job is made of it."""

from fastapi import APIRouter, Response

from tvpfit.errors import refusal
from tvpfit.spec.limits import Limits
from tvpfit.tables import File, table_of
from tvpfit_api.bodies import JSON, Body, Upload
from tvpfit_api.dependencies import TheService
from tvpfit_api.helpers import compute
from tvpfit_api.intake import read_json
from tvpfit_api.openapi import form_body, takes
from tvpfit_api.problems import Wire

router = APIRouter(tags=["Files"])


class Table(Wire):
    """A file as it was read."""

    columns: dict[str, list[float | str | None]]
    """Heading → cells: numbers, dates as ISO text, or text. `null` is a missing cell."""
    notes: list[str]
    """What was inferred about the file, and what was left out."""


def file_of(body: Body) -> File:
    if not body.files:
        raise refusal(("file",), "this part is required; send the table in it.")
    if len(body.files) > 1:
        raise refusal(("file",), "this part is given twice; send one.")
    return body.files[0]


def _read(body: Body, limits: Limits) -> bytes:
    spec = read_json(body.spec or b"{}", limits)
    file = file_of(body)
    table = table_of(spec, file.content, file.name, limits)
    return Table.model_construct(columns=table, notes=table.notes).model_dump_json().encode()


@router.post(
    "/v1/tables",
    response_model=Table,
    openapi_extra=takes(form_body("Optional: a request as JSON, of which `reading` and `columns` are used.", "file")),
)
async def read_table(service: TheService, body: Upload) -> Response:
    """Show how a file is read. Nothing is stored. A bad cell or an ambiguous file gives a 422 that names its place."""
    return Response(await compute(service, True, _read, body, service.settings.limits), media_type=JSON)
