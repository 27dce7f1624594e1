"""Jobs and batches as the client sees them."""

from datetime import datetime
from typing import Literal

from pydantic import BaseModel

Status = Literal["queued", "running", "succeeded", "failed", "cancelled"]


class Failure(BaseModel):
    code: str
    message: str


class Job(BaseModel):
    """A job as it stood when it was fetched. `notes` tells how its file was read."""

    id: str
    status: Status
    progress: float
    label: str | None
    parent: str | None
    created_at: datetime
    finished_at: datetime | None
    error: Failure | None
    notes: list[str]
    batch: str | None = None


class Batch(BaseModel):
    """A batch as it stood when it was fetched. `counts` has its jobs by status."""

    id: str
    status: Status
    progress: float
    label: str | None
    size: int
    counts: dict[str, int]
    created_at: datetime
    finished_at: datetime | None


class JobPage(BaseModel):
    jobs: list[Job]
    next_cursor: str | None


class Results(BaseModel):
    columns: dict[str, list[float | str | None]]
