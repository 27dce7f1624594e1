"""The routes that make a job."""

from functools import partial

from fastapi import APIRouter

from tvpfit.model.catalogue import catalogue
from tvpfit.spec.follow import LaterRows, Questions, Scenarios
from tvpfit.spec.request import Request as JobRequest
from tvpfit_api import intake
from tvpfit_api.dependencies import JobId
from tvpfit_api.openapi import form_body, json_body, takes
from tvpfit_api.problems import problems
from tvpfit_api.submission import Submission, replies
from tvpfit_api.wire import Job

router = APIRouter(prefix="/v1/jobs", tags=["Submit"])

_REPLIES = replies(Job)


@router.post(
    "",
    status_code=202,
    responses=_REPLIES,
    openapi_extra=takes(
        json_body(JobRequest, catalogue()["mass_spring"].request)
        | form_body("The request as JSON, without `observations`. It may be a field or a file.", "spec")
    ),
)
async def submit_job(submission: Submission) -> Job:
    """Estimate what varies in a model from observations. Send the request as JSON, or as a form with data files."""
    return await submission.accept_job(intake.new_fit)


@router.post(
    "/{id}/observations",
    status_code=202,
    responses=_REPLIES | problems(409),
    openapi_extra=takes(json_body(LaterRows, {"observations": {"t": [60.5, 61], "p": [0.41, 0.47], "v": [0.2, None]}})),
)
async def add_observations(submission: Submission, job_id: JobId) -> Job:
    """Make a new job that goes on from a succeeded one with later rows. The earlier job stays as it is."""
    return await submission.accept_job(partial(intake.new_continuation, job_id), parent=job_id)


@router.post(
    "/{id}/predictions",
    status_code=202,
    responses=_REPLIES | problems(409),
    openapi_extra=takes(
        json_body(
            Scenarios, {"predictions": [{"grid": {"start": 0, "stop": 60, "step": 0.5}, "initial": {"p": 1, "v": -1}}]}
        )
    ),
)
async def add_predictions(submission: Submission, job_id: JobId) -> Job:
    """Make a new job that predicts from a succeeded one's posterior, with no new fit."""
    return await submission.accept_job(partial(intake.new_question, job_id, Scenarios, "predict"), parent=job_id)


@router.post(
    "/{id}/summaries",
    status_code=202,
    responses=_REPLIES | problems(409),
    openapi_extra=takes(json_body(Questions, {"summaries": {"strongest": "peak(force)", "work": "total(force*v)"}})),
)
async def add_summaries(submission: Submission, job_id: JobId) -> Job:
    """Make a new job that works out summaries from a succeeded one's posterior, with no new fit."""
    return await submission.accept_job(partial(intake.new_question, job_id, Questions, "summarise"), parent=job_id)
