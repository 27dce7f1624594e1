"""The list of jobs and batches."""

from typing import Any, get_args

from fastapi import APIRouter, Request, Response

from tvpfit.model.catalogue import catalogue
from tvpfit_api.dependencies import Cursor, Owner, Store
from tvpfit_api.pages.rendering import PageRoute, page
from tvpfit_store.records import BatchRecord, JobRecord, Status

router = APIRouter(route_class=PageRoute)

_ON_A_PAGE = 20


@router.get("/")
def jobs_page(
    request: Request, store: Store, owner: Owner, status: Status | None = None, cursor: Cursor = None
) -> Response:
    """A batch is one line; but under a status, its jobs are listed."""
    jobs, more_jobs = store.page(owner, limit=_ON_A_PAGE, cursor=cursor, status=status, singles=not status)
    batches: list[BatchRecord] = []
    more_batches = None
    if not status:
        batches, more_batches = store.batch_page(owner, limit=_ON_A_PAGE, cursor=cursor)
    every: list[JobRecord | BatchRecord] = [*jobs, *batches]
    shown = sorted(every, key=lambda each: each.id, reverse=True)[:_ON_A_PAGE]
    older = shown[-1].id if more_jobs or more_batches or len(every) > len(shown) else None
    filters: dict[str, Any] = {"statuses": get_args(Status), "chosen": status, "cursor": cursor, "older": older}
    return page(request, "jobs.html", warms=True, jobs=shown, examples=catalogue().values(), **filters)
