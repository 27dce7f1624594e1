"""From a job's stored inputs to the documents that it leaves."""

from collections.abc import Callable

from pydantic_core import from_json, to_json

from tvpfit import pipeline
from tvpfit.errors import EstimationError
from tvpfit.spec.request import parse_request
from tvpfit.spec.result import Result
from tvpfit_store.records import DocumentName, Kind

# Neither database takes much over a billion bytes in one value.
_LARGEST_DOCUMENT = 900_000_000


def estimate(
    kind: Kind, read: Callable[[DocumentName], bytes], progress: Callable[[float], None]
) -> dict[DocumentName, bytes]:
    request = parse_request(from_json(read("request")))
    outputs: dict[DocumentName, bytes]
    if kind == "predict":
        earlier = Result.model_validate_json(read("parent_result"))
        outputs = {"result": to_json(pipeline.predict(request, read("checkpoint"), earlier, progress=progress))}
    else:
        fit = pipeline.fit(request, progress=progress, resume=read("parent_checkpoint") if kind == "continue" else None)
        outputs = {
            "result": to_json(fit.result),
            "history": to_json(fit.history),
            "ensemble": to_json(fit.ensemble),
            "checkpoint": fit.checkpoint,
        }
    for name, content in outputs.items():
        if len(content) > _LARGEST_DOCUMENT:
            raise EstimationError("too_large", f"The {name} is too large to store; use fewer members or grid points.")
    return outputs
