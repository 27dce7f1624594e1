"""The page of a batch."""

from typing import Any

from anyio import to_thread
from fastapi import APIRouter, Request, Response

from tvpfit.export.summary import at_a_glance, warnings_in_words
from tvpfit_api import drawing
from tvpfit_api.dependencies import OwnBatch, TheService
from tvpfit_api.helpers import compute
from tvpfit_api.pages.rendering import PageRoute, page
from tvpfit_api.problems import Problem
from tvpfit_api.routes.batches import table_of_batch
from tvpfit_api.routes.exports import image_response

router = APIRouter(prefix="/batches/{id}", route_class=PageRoute)


@router.get("")
async def batch_page(request: Request, service: TheService, batch: OwnBatch) -> Response:
    table = await table_of_batch(service, batch.id) if batch.ended else {}
    rows: list[dict[str, Any]] = [dict(zip(table, row, strict=True)) for row in zip(*table.values(), strict=True)]
    for row in rows:
        row["warnings"] = warnings_in_words(row["warnings"])
    jobs = await to_thread.run_sync(service.store.jobs_of, batch.id)
    # What is true of only some jobs is on their own pages.
    notes = [note for job in jobs[:1] for note in job.notes if all(note in other.notes for other in jobs)]
    values: dict[str, Any] = {"batch": batch, "rows": rows, "estimates": at_a_glance(table), "notes": notes}
    return page(request, "batch.html", warms=not batch.ended, **values)


@router.get("/curves.svg")
async def plate(service: TheService, batch: OwnBatch) -> Response:
    jobs = await to_thread.run_sync(service.store.jobs_of, batch.id)
    labels = {job.id: job.label or str(number) for number, job in enumerate(jobs, 1) if job.status == "succeeded"}
    if not labels:
        raise Problem(404, "no_figure", "No job of this batch has succeeded.")
    image = await compute(service, True, drawing.plate, service.documents, labels)
    return image_response(image, "svg", final=batch.ended)
