"""Finding, following, stopping and removing jobs."""

from datetime import UTC, datetime
from typing import Annotated

from fastapi import APIRouter, Query
from pydantic import AfterValidator

from tvpfit_api.dependencies import Cursor, Owner, OwnJob, PageSize, Store, TheService, find_job
from tvpfit_api.problems import problems
from tvpfit_api.waiting import WaitSeconds, after_waiting
from tvpfit_api.wire import Job, JobPage
from tvpfit_store.logs import log
from tvpfit_store.records import ID_PATTERN, Status

router = APIRouter(prefix="/v1/jobs", tags=["Jobs"])

Moment = Annotated[datetime, AfterValidator(lambda time: time if time.tzinfo else time.replace(tzinfo=UTC))]


@router.get("")
def list_jobs(
    store: Store,
    owner: Owner,
    status: Annotated[Status | None, Query(description="Only jobs with this status.")] = None,
    label: Annotated[
        str | None, Query(max_length=200, pattern=r"^[^\x00]*$", description="Only jobs with exactly this label.")
    ] = None,
    created_after: Annotated[Moment | None, Query(description="Only later jobs. UTC if no zone is given.")] = None,
    created_before: Annotated[Moment | None, Query(description="Only earlier jobs. UTC if no zone is given.")] = None,
    batch: Annotated[str | None, Query(pattern=f"^{ID_PATTERN}$", description="Only this batch's jobs.")] = None,
    parent: Annotated[str | None, Query(pattern=f"^{ID_PATTERN}$", description="Only jobs made from this one.")] = None,
    limit: PageSize = 50,
    cursor: Cursor = None,
) -> JobPage:
    """The caller's jobs, newest first."""
    jobs, next_cursor = store.page(
        owner,
        limit=limit,
        cursor=cursor,
        status=status,
        label=label,
        batch=batch,
        parent=parent,
        created_after=created_after,
        created_before=created_before,
    )
    return JobPage(jobs=[Job.of(job) for job in jobs], next_cursor=next_cursor)


@router.get("/{id}", responses=problems(404))
async def get_job(service: TheService, owner: Owner, job: OwnJob, wait: WaitSeconds) -> Job:
    """A job's status and progress."""
    return Job.of(await after_waiting(service, service.store.get, owner, job, wait))


@router.post("/{id}/cancel", responses=problems(404))
def cancel_job(store: Store, owner: Owner, job: OwnJob) -> Job:
    """Stop a job. One that has ended already stays as it is, so look at the reply's `status`."""
    store.cancel(owner, job.id)
    log("job asked to stop", job_id=job.id)
    return Job.of(find_job(store, owner, job.id))


@router.delete("/{id}", status_code=204, responses=problems(404))
def delete_job(store: Store, owner: Owner, job: OwnJob) -> None:
    """Remove a job with all its data, stopping it if need be. Jobs made from it are not affected."""
    store.delete(owner, job.id)
    log("job deleted", job_id=job.id)
