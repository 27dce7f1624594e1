"""The three routes that make a job."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any

from anyio import to_thread
from fastapi import APIRouter, Depends, Header, Request, Response

from tvpfit.errors import refusal
from tvpfit.model.catalogue import catalogue
from tvpfit.spec.follow import LaterRows, Scenarios
from tvpfit.spec.request import Request as JobRequest
from tvpfit_api import intake
from tvpfit_api.bodies import JSON, LARGE_BYTES, MULTIPART, Body, compute, received
from tvpfit_api.dependencies import JobId, Owner, Store, TheService, find_job, require_result
from tvpfit_api.openapi import form_body, json_body, takes
from tvpfit_api.problems import Problem, problems
from tvpfit_api.service import Service
from tvpfit_api.waiting import WaitSeconds, after_waiting
from tvpfit_api.wire import Job
from tvpfit_store.logs import log
from tvpfit_store.records import DocumentName, Idempotency, JobRecord, NewJob

router = APIRouter(prefix="/v1/jobs", tags=["Submit"])

IdempotencyKey = Annotated[
    str | None,
    Header(
        alias="Idempotency-Key",
        min_length=1,
        max_length=255,
        description="Any text of your own. The same request under the same key gives the same job, not a second one.",
    ),
]
_LOCATION = {"Location": {"description": "The job's path.", "schema": {"type": "string"}}}
_REPLIES: dict[int | str, dict[str, Any]] = {
    200: {"model": Job, "description": "The job ended within the wait; see its `status`.", "headers": _LOCATION},
    202: {"description": "The job is stored, and will end with a result or a reason.", "headers": _LOCATION},
    **problems(404, 429),
}


async def enqueue(
    service: Service,
    owner: str,
    new: NewJob,
    request_id: str,
    parent: str | None = None,
    idempotency: Idempotency | None = None,
) -> JobRecord:
    """Commit, then publish."""
    options: dict[str, Any] = {"request_id": request_id, "parent": parent, "idempotency": idempotency}
    submit = partial(service.store.submit, owner, new, most_queued=service.settings.limits.queued_jobs, **options)
    job, is_new = await to_thread.run_sync(submit)
    if is_new:
        service.publisher.send(job)
        log("job accepted", job_id=job.id, lane=job.lane, owner=owner)
    return job


@dataclass
class _Submission:
    """The steps that the three routes share."""

    request: Request
    response: Response
    service: Service
    owner: str
    wait: float
    key: str | None

    async def accept(
        self, prepare: Callable[[Body], Awaitable[NewJob]], *media_types: str, parent: str | None = None
    ) -> Job:
        stored = await self._store(prepare, media_types, parent)
        job = Job.of(await after_waiting(self.service, self.owner, stored, self.wait))
        self.response.headers["Location"] = job.links.self
        if self.wait and job.finished_at:
            self.response.status_code = 200
        return job

    async def _store(
        self, prepare: Callable[[Body], Awaitable[NewJob]], media_types: tuple[str, ...], parent: str | None
    ) -> JobRecord:
        service, store, idempotency = self.service, self.service.store, None
        async with received(self.request, service, *media_types) as body:
            if self.key is not None:
                idempotency = Idempotency(
                    self.key, await to_thread.run_sync(body.fingerprint, self.request.scope["path"])
                )
                # First of all, so that a repeat works even if the queue has filled or the parent has gone.
                if earlier := await to_thread.run_sync(store.repeated, self.owner, idempotency):
                    return earlier
            if body.heavy:
                await to_thread.run_sync(store.check_room, self.owner, service.settings.limits.queued_jobs)
            new = await prepare(body)
            return await enqueue(service, self.owner, new, self.request.state.request_id, parent, idempotency)

    async def accept_child(self, parent: str, build: Callable[..., NewJob], *needs: DocumentName) -> Job:
        store = self.service.store

        async def prepare(body: Body) -> NewJob:
            await require_result(await to_thread.run_sync(find_job, store, self.owner, parent))
            inputs = [body.spec or b"", *[await to_thread.run_sync(store.document, parent, name) for name in needs]]
            heavy = sum(map(len, inputs)) > 4 * LARGE_BYTES
            return await compute(self.service, heavy, partial(build, *inputs), self.service.settings.limits)

        return await self.accept(prepare, JSON, parent=parent)


async def _submission(
    request: Request,
    response: Response,
    service: TheService,
    owner: Owner,
    wait: WaitSeconds,
    key: IdempotencyKey = None,
) -> _Submission:
    return _Submission(request, response, service, owner, wait, key)


Submission = Annotated[_Submission, Depends(_submission)]


def _calibrating_result(store: Store, owner: str, job_id: str) -> bytes:
    """Another key's job looks the same as none at all."""
    try:
        job = find_job(store, owner, job_id)
    except Problem:
        raise refusal(("calibration",), "you have no job with this id; give one that has calibration runs.") from None
    if job.status != "succeeded":
        raise refusal(("calibration",), f"that job is {job.status}; give one that has succeeded.")
    return store.document(job.id, "result")


@router.post(
    "",
    status_code=202,
    responses=_REPLIES,
    openapi_extra=takes(
        json_body(JobRequest, catalogue()["mass_spring"].request)
        | form_body("The request as JSON, without `observations`. It may be a field or a file.", "spec")
    ),
)
async def submit_job(submission: Submission, service: TheService) -> Job:
    """Estimate what varies in a model from observations. Send the request as JSON, or as a form with data files."""

    async def prepare(body: Body) -> NewJob:
        limits = service.settings.limits
        try:
            return await compute(service, body.heavy, intake.new_fit, body.spec, body.files, None, limits)
        except intake.CalibrationWanted as wanted:
            result = await to_thread.run_sync(_calibrating_result, service.store, submission.owner, wanted.args[0])
        heavy = body.heavy or len(result) > LARGE_BYTES
        return await compute(service, heavy, intake.new_fit, body.spec, body.files, result, limits)

    return await submission.accept(prepare, JSON, MULTIPART)


@router.post(
    "/{id}/observations",
    status_code=202,
    responses=_REPLIES | problems(409),
    openapi_extra=takes(json_body(LaterRows, {"observations": {"t": [60.5, 61], "p": [0.41, 0.47], "v": [0.2, None]}})),
)
async def add_observations(submission: Submission, job_id: JobId) -> Job:
    """Make a new job that goes on from a succeeded one with later rows. The earlier job stays as it is."""
    return await submission.accept_child(job_id, intake.new_continuation, "request", "result")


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
    return await submission.accept_child(job_id, intake.new_prediction, "request")
