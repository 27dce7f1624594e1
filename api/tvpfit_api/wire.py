"""Jobs as the API shows them."""

from datetime import datetime
from typing import Self

from pydantic import Field

from tvpfit_api.problems import Wire
from tvpfit_store.records import JobRecord, Status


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
    """The job that this one goes on or predicts from. It may have been deleted since."""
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
        links = {name: path if name == "self" else f"{path}/{name}" for name in Links.model_fields}
        return cls.model_validate(vars(job) | {"error": job.error and job.error._asdict(), "links": links})


class JobPage(Wire):
    """Some jobs, newest first."""

    jobs: list[Job]
    """The jobs."""
    next_cursor: str | None
    """Give this as `cursor`, with the same filters, for the next page. Null on the last."""
