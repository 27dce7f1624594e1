"""Jobs and batches as the API shows them."""

from datetime import datetime
from typing import Self

from pydantic import Field

from tvpfit_api.problems import Wire
from tvpfit_store.records import BatchRecord, JobRecord, Status


class JobError(Wire):
    """Why a job failed."""

    code: str
    """The kind of failure, for programs."""
    message: str
    """What happened and what to try."""


class Links(Wire):
    """Paths on this service."""

    self: str
    """The job."""
    request: str
    """The request as it was understood."""
    result: str
    """The result, once the job has succeeded."""
    history: str
    """The filter's history, likewise."""
    ensemble: str
    """The posterior sample, likewise."""


class Job(Wire):
    """A job and how far it has come."""

    id: str
    """The job's id."""
    status: Status
    """`queued` and `running` lead to one of the other three, which are final."""
    progress: float = Field(ge=0, le=1)
    """The part of the work that is done."""
    label: str | None
    """The request's label."""
    parent: str | None
    """The job that this one goes on, predicts or summarises from. It may have been deleted since."""
    batch: str | None
    """The batch that it belongs to."""
    created_at: datetime
    """When the job was accepted."""
    started_at: datetime | None
    """When its latest attempt began."""
    finished_at: datetime | None
    """When it ended."""
    attempts: int
    """How often a worker has started it, not counting those that handed it back."""
    error: JobError | None
    """Why it failed."""
    notes: list[str]
    """How the uploaded file was read."""
    links: Links
    """Where to find the rest."""

    @classmethod
    def of(cls, job: JobRecord) -> Self:
        path = f"/v1/jobs/{job.id}"
        links = {name: f"{path}/{name}" for name in Links.model_fields} | {"self": path}
        return cls.model_validate(vars(job) | {"error": job.error and job.error._asdict(), "links": links})


class JobPage(Wire):
    """Some jobs, newest first."""

    jobs: list[Job]
    """The jobs."""
    next_cursor: str | None
    """Give this as `cursor`, with the same filters, for the next page. Null on the last."""


class BatchLinks(Wire):
    """Paths on this service."""

    self: str
    """The batch."""
    jobs: str
    """The list of its jobs."""
    results: str
    """The table of all results. With `.csv` at its end, it is for a spreadsheet."""
    curves: str
    """All curves, as CSV."""


class Batch(Wire):
    """Jobs that were submitted together."""

    id: str
    """The batch's id."""
    status: Status
    """Once all its jobs have ended: `cancelled` if any was, else `failed` if any has, else `succeeded`."""
    progress: float = Field(ge=0, le=1)
    """The mean over its jobs, where one that has ended counts as 1."""
    label: str | None
    """The label that it was given."""
    size: int
    """The number of its jobs."""
    counts: dict[Status, int]
    """Its jobs by status."""
    created_at: datetime
    """When the batch was accepted."""
    finished_at: datetime | None
    """When its last job ended."""
    links: BatchLinks
    """Where to find the rest."""

    @classmethod
    def of(cls, batch: BatchRecord) -> Self:
        path = f"/v1/batches/{batch.id}"
        links = {
            "self": path,
            "jobs": f"/v1/jobs?batch={batch.id}",
            "results": f"{path}/results",
            "curves": f"{path}/curves.csv",
        }
        return cls.model_validate(vars(batch) | {"status": batch.status, "size": batch.size, "links": links})


class BatchPage(Wire):
    """Some batches, newest first."""

    batches: list[Batch]
    """The batches."""
    next_cursor: str | None
    """Give this as `cursor` for the next page. Null on the last."""
