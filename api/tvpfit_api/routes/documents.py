"""A job's documents. They are stored as JSON and sent as they are, unparsed."""

from fastapi import APIRouter, Response

from tvpfit.spec.result import Ensemble, History, Result
from tvpfit_api.bodies import JSON
from tvpfit_api.dependencies import OwnJob, Store, SucceededJob
from tvpfit_api.problems import problems

router = APIRouter(prefix="/v1/jobs/{id}", tags=["Results"], responses=problems(404))


@router.get("/result", response_model=Result, responses=problems(409))
def get_result(store: Store, job: SucceededJob) -> Response:
    """The estimated curves, constants and states, with their bands. Read `warnings` first."""
    return Response(store.document(job.id, "result"), media_type=JSON)


@router.get("/history", response_model=History, responses=problems(409))
def get_history(store: Store, job: SucceededJob) -> Response:
    """The filter's mean and sd of every state and unknown after each row."""
    return Response(store.document(job.id, "history"), media_type=JSON)


@router.get("/ensemble", response_model=Ensemble, responses=problems(409))
def get_ensemble(store: Store, job: SucceededJob) -> Response:
    """A sample of the posterior, with its names and covariance."""
    return Response(store.document(job.id, "ensemble"), media_type=JSON)


@router.get("/request", responses={200: {"content": {JSON: {"schema": {"$ref": "#/components/schemas/Request"}}}}})
def get_request(store: Store, job: OwnJob) -> Response:
    """The request as it was understood, with its seed, fit to be posted again."""
    return Response(store.document(job.id, "request"), media_type=JSON)
