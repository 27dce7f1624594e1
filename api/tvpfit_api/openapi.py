"""The OpenAPI document. Bodies are read by our own code, so FastAPI has to be told their schemas."""

from typing import Any

from fastapi import FastAPI, Response
from pydantic import BaseModel
from pydantic.json_schema import models_json_schema

from tvpfit.spec.follow import LaterRows, Questions, Scenarios
from tvpfit.spec.request import Request
from tvpfit_api.batch_intake import BatchRequest
from tvpfit_api.bodies import JSON, MULTIPART
from tvpfit_api.problems import MEDIA_TYPE, ProblemDocument, problems

_REFERENCE = "#/components/schemas/{model}"


def json_body(model: type[BaseModel], example: dict[str, Any]) -> dict[str, Any]:
    return {JSON: {"schema": {"$ref": _REFERENCE.format(model=model.__name__)}, "example": example}}


def form_body(spec: str, *required: str) -> dict[str, Any]:
    """The parts `spec`, with this description, and `file`."""
    file = {"type": "string", "format": "binary", "description": "The data: CSV, text, xlsx, JSON, MAT or Parquet."}
    parts = {"spec": {"type": "string", "description": spec}, "file": file}
    return {MULTIPART: {"schema": {"type": "object", "properties": parts, "required": list(required)}}}


def takes(content: dict[str, Any]) -> dict[str, Any]:
    """For a route's `openapi_extra`: its body, and the errors that come with having one."""
    responses = {str(status): reply for status, reply in problems(400, 413, 415, 422).items()}
    return {"requestBody": {"required": True, "content": content}, "responses": responses}


def gives(media_type: str) -> dict[str, Any]:
    """For a route that answers with a file."""
    content = {media_type: {"schema": {"type": "string", "format": "binary"}}}
    return {"response_class": Response, "responses": {200: {"content": content}}}


def _all_replies(operation: dict[str, Any]) -> dict[str, Any]:
    """With the errors that routes share, and with our 422 in place of FastAPI's."""
    # Every route passes the gate, and every one that takes a key asks the database about it.
    shared = problems(403, 413)
    if "security" in operation:
        shared |= problems(401, 503)
    replies = {str(status): reply for status, reply in shared.items()} | operation["responses"]
    if "422" in replies and set(replies["422"]["content"]) != {MEDIA_TYPE}:
        replies["422"] = problems(422)[422]
    return dict(sorted(replies.items()))


def complete_openapi(app: FastAPI) -> None:
    generate = app.openapi

    def completed() -> dict[str, Any]:
        if app.openapi_schema is not None:
            return app.openapi_schema
        document = generate()
        models = (Request, LaterRows, Scenarios, Questions, BatchRequest, ProblemDocument)
        _, ours = models_json_schema([(model, "validation") for model in models], ref_template=_REFERENCE)
        schemas = document["components"]["schemas"]
        schemas.update(ours["$defs"])
        for name in ("HTTPValidationError", "ValidationError"):
            schemas.pop(name, None)
        for operations in document["paths"].values():
            for operation in operations.values():
                operation["responses"] = _all_replies(operation)
        return document

    app.openapi = completed  # type: ignore[method-assign]
