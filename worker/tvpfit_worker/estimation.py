"""From a job's stored inputs to the documents that it leaves."""

from collections.abc import Callable

from pydantic_core import from_json

from tvpfit import pipeline
from tvpfit.spec.request import parse_request
from tvpfit.spec.result import Result
from tvpfit_store.documents import Document
from tvpfit_store.pieces import Content
from tvpfit_store.records import FROM_POSTERIOR, DocumentName, Kind


def estimate(
    kind: Kind, read: Callable[[DocumentName], Document], progress: Callable[[float], None]
) -> dict[DocumentName, Content]:
    request = parse_request(from_json(read("request").whole()))
    if kind in FROM_POSTERIOR:
        answer = pipeline.predict if kind == "predict" else pipeline.summarise
        earlier = read("parent_result").load(Result)
        posterior = read("checkpoint").whole()
        return {"result": answer(request, posterior, earlier, progress=progress)}
    resume = read("parent_checkpoint").whole() if kind == "continue" else None
    fit = pipeline.fit(request, progress=progress, resume=resume)
    return {"result": fit.result, "history": fit.history, "ensemble": fit.ensemble, "checkpoint": fit.checkpoint}
