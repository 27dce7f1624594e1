"""Every error as an RFC 9457 problem document."""

from collections.abc import Mapping, Sequence
from http import HTTPStatus
from typing import Any

from fastapi import FastAPI, Request
from fastapi.exceptions import RequestValidationError
from pydantic import BaseModel, ConfigDict
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect
from starlette.responses import Response

from tvpfit.errors import Fault, RequestError, shorten
from tvpfit.spec.base import MOST_FAULTS
from tvpfit_store.logs import warn
from tvpfit_store.records import IdempotencyConflict, JobGone, QueueFull
from tvpfit_store.troubles import DatabaseFull, DatabaseUnavailable

MEDIA_TYPE = "application/problem+json"
RETRY_SOON = {"Retry-After": "2"}
_MEANINGS = {
    400: "The body cannot be read.",
    401: "The API key is missing, unknown or revoked.",
    403: "The request came from another site's page, or under an unknown host name.",
    404: "This key has no such job or batch.",
    409: "The job has no result: it is not finished, or did not succeed.",
    413: "The body is too large.",
    415: "The body has the wrong media type.",
    422: "The request is not valid; `errors` names each field and its remedy.",
    429: "This key has too many jobs queued; see `Retry-After`.",
    503: "A part of the service is unavailable; see `Retry-After`.",
    507: "The database's disk is full. Jobs can still be read and deleted.",
}


class Wire(BaseModel):
    """A document that the API sends."""

    model_config = ConfigDict(use_attribute_docstrings=True)


class FieldError(Wire):
    """One thing wrong with a request."""

    field: str
    """The field, with dots between the levels: `varying.force.terms`. Empty for the body as a whole."""
    pointer: str
    """The same as a JSON pointer: `/varying/force/terms`."""
    message: str
    """What is wrong, and what would be right."""


class ProblemDocument(Wire):
    """An error, as RFC 9457 lays it out."""

    type: str = "about:blank"
    """Always `about:blank`; `code` tells problems apart."""
    title: str
    """The name of the HTTP status."""
    status: int
    """The HTTP status."""
    code: str
    """The kind of problem, for programs."""
    detail: str
    """What went wrong and what to do, for people."""
    errors: list[FieldError] = []
    """With a 422: the fields at fault, ten at most."""


class Problem(HTTPException):
    """Raise this to refuse a request."""

    def __init__(
        self,
        status: int,
        code: str,
        detail: str,
        headers: Mapping[str, str] | None = None,
        faults: Sequence[Fault] = (),
    ) -> None:
        super().__init__(status, shorten(detail, 2_000), headers)
        self.code = code
        self.faults = faults[:MOST_FAULTS]

    def __reduce__(self) -> tuple[Any, ...]:
        """So that a helper process can raise one."""
        return Problem, (self.status_code, self.code, self.detail, self.headers, self.faults)

    def response(self) -> Response:
        errors = [
            FieldError(field=fault.field, pointer=_pointer(fault), message=shorten(fault.message, 1_000))
            for fault in self.faults
        ]
        title = HTTPStatus(self.status_code).phrase
        body = ProblemDocument(title=title, status=self.status_code, code=self.code, detail=self.detail, errors=errors)
        return Response(body.model_dump_json(), self.status_code, self.headers, MEDIA_TYPE)


def _pointer(fault: Fault) -> str:
    return "".join("/" + shorten(str(part)).replace("~", "~0").replace("/", "~1") for part in fault.path)


def not_found(what: str) -> Problem:
    detail = f"There is no such {what}: the id is wrong, it was deleted, or it is another key's."
    return Problem(404, "not_found", detail)


def as_problem(error: Exception, request: Request) -> Problem:
    match error:
        case Problem():
            return error
        case RequestError():
            return Problem(422, "invalid_request", str(error), faults=error.faults)
        case RequestValidationError():
            faults = [Fault(tuple(detail["loc"][1:]), detail["msg"]) for detail in error.errors()]
            return as_problem(RequestError(*faults), request)
        case IdempotencyConflict():
            message = f"this key was used for another request, which made {error}; use a new key."
            fault = Fault(("Idempotency-Key",), message)
            return Problem(422, "idempotency_key_reused", f"Idempotency-Key: {message}", faults=[fault])
        case QueueFull():
            most = request.app.state.service.settings.limits.queued_jobs
            detail = f"This would take the key past the limit 'queued_jobs' of {most:,}; wait for some, or cancel some."
            return Problem(429, "queue_full", detail, RETRY_SOON)
        case JobGone():
            return not_found("job")
        case DatabaseUnavailable():
            warn("the database is unavailable", cause=error.code, error=str(error))
            if isinstance(error, DatabaseFull):
                return Problem(507, error.code, error.advice)
            return Problem(503, error.code, error.advice, RETRY_SOON)
        case ClientDisconnect():
            return Problem(400, "bad_request", "The connection closed before the whole body had come.")
        case HTTPException():
            code = HTTPStatus(error.status_code).name.lower()
            return Problem(error.status_code, code, f"{error.detail.rstrip('.')}. See /docs.", error.headers)
    raise error


def answer_errors_as_problems(app: FastAPI) -> None:
    async def handle(request: Request, error: Exception) -> Response:
        return as_problem(error, request).response()

    for kind in (
        *(HTTPException, RequestValidationError, ClientDisconnect, RequestError),
        *(IdempotencyConflict, QueueFull, JobGone, DatabaseUnavailable),
    ):
        app.add_exception_handler(kind, handle)


def problems(*statuses: int) -> dict[int | str, dict[str, Any]]:
    """For a route's `responses`: the errors that it can give."""
    content = {MEDIA_TYPE: {"schema": {"$ref": "#/components/schemas/ProblemDocument"}}}
    return {status: {"description": _MEANINGS[status], "content": content} for status in statuses}
