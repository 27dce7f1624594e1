"""A job's documents as JSON, sent a piece at a time."""

from fastapi import APIRouter, Response
from fastapi.responses import StreamingResponse

from tvpfit.spec.result import Ensemble, History, Result
from tvpfit_api.bodies import JSON
from tvpfit_api.dependencies import OwnJob, SucceededJob, TheService
from tvpfit_api.problems import problems
from tvpfit_store.documents import Document

router = APIRouter(prefix="/v1/jobs/{id}", tags=["Results"], responses=problems(404))


def _sent(document: Document) -> Response:
    if document.stored.chain:
        return StreamingResponse(document.stream(), media_type=JSON)
    return Response(document.whole(), media_type=JSON)


@router.get("/result", response_model=Result, responses=problems(409))
def get_result(service: TheService, job: SucceededJob) -> Response:
    """The estimated curves, constants and states, with their bands. Read `warnings` first."""
    return _sent(service.documents.get(job.id, "result"))


@router.get("/history", response_model=History, responses=problems(409))
def get_history(service: TheService, job: SucceededJob) -> Response:
    """The filter's mean and sd of every state and unknown after each row."""
    return _sent(service.documents.get(job.id, "history"))


@router.get("/ensemble", response_model=Ensemble, responses=problems(409))
def get_ensemble(service: TheService, job: SucceededJob) -> Response:
    """A sample of the posterior, with its names and covariance."""
    return _sent(service.documents.get(job.id, "ensemble"))


@router.get("/request", responses={200: {"content": {JSON: {"schema": {"$ref": "#/components/schemas/Request"}}}}})
def get_request(service: TheService, job: OwnJob) -> Response:
    """The request as it was understood, with its seed, fit to be posted again."""
    return _sent(service.documents.get(job.id, "request"))
