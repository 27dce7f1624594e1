"""Many jobs in one call, and their results in one table."""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import Any, BinaryIO

from anyio import to_thread
from fastapi import APIRouter, Response

from tvpfit.export.spreadsheets import Part, curve_parts, row_parts, write_csv
from tvpfit.export.summary import as_table, summary_rows
from tvpfit.model.catalogue import catalogue
from tvpfit.spec.result import Result
from tvpfit_api.batch_intake import BatchRequest, new_batch
from tvpfit_api.dependencies import Cursor, OwnBatch, Owner, PageSize, Store, TheService, find_batch
from tvpfit_api.helpers import compute, download
from tvpfit_api.openapi import form_body, gives, json_body, takes
from tvpfit_api.problems import Wire, problems
from tvpfit_api.service import Service
from tvpfit_api.submission import Submission, replies
from tvpfit_api.waiting import WaitSeconds, after_waiting
from tvpfit_api.wire import Batch, BatchPage
from tvpfit_store.documents import Documents
from tvpfit_store.logs import log
from tvpfit_store.records import JobGone, JobRecord

router = APIRouter(prefix="/v1/batches", tags=["Batches"], responses=problems(404))

_SPREAD = (
    "One request as JSON, without `observations`. Each `file` gives a job. Where `columns` gives a name a list of "
    'headings or patterns, as in `{"od": ["A*", "B1"]}`, each such column of each file does.'
)


class Results(Wire):
    """A row for each job of a batch, in the order in which they were given, and one for each further run."""

    columns: dict[str, list[float | str | None]]
    """Heading → cells: `job`, `label`, `status`, `error`, `warnings`, and then the estimates. `null` is a gap."""


@router.post(
    "",
    status_code=202,
    responses=replies(Batch),
    openapi_extra=takes(
        json_body(BatchRequest, {"requests": [catalogue()["mass_spring"].request]}) | form_body(_SPREAD, "spec", "file")
    ),
)
async def submit_batch(submission: Submission) -> Batch:
    """Queue several jobs. All are checked first, and if one is refused, none is queued."""
    return await submission.accept_batch(new_batch)


@router.get("")
def list_batches(store: Store, owner: Owner, limit: PageSize = 50, cursor: Cursor = None) -> BatchPage:
    """The caller's batches, newest first."""
    batches, next_cursor = store.batch_page(owner, limit=limit, cursor=cursor)
    return BatchPage(batches=[Batch.of(batch) for batch in batches], next_cursor=next_cursor)


@router.get("/{id}")
async def get_batch(service: TheService, owner: Owner, batch: OwnBatch, wait: WaitSeconds) -> Batch:
    """A batch's status and progress."""
    return Batch.of(await after_waiting(service, service.store.batch, owner, batch, wait))


@router.post("/{id}/cancel")
def cancel_batch(store: Store, owner: Owner, batch: OwnBatch) -> Batch:
    """Stop its jobs. Those that have ended stay as they are."""
    store.cancel_batch(owner, batch.id)
    log("batch asked to stop", batch=batch.id)
    return Batch.of(find_batch(store, owner, batch.id))


@router.delete("/{id}", status_code=204)
def delete_batch(store: Store, owner: Owner, batch: OwnBatch) -> None:
    """Remove a batch with all its jobs, stopping them if need be."""
    store.delete_batch(owner, batch.id)
    log("batch deleted", batch=batch.id)


def _each_result(documents: Documents, jobs: list[JobRecord]) -> Iterator[tuple[JobRecord, Result | None]]:
    """One in memory at a time. A job that is deleted meanwhile is left out."""
    for job in jobs:
        if job.status != "succeeded":
            yield job, None
            continue
        with suppress(JobGone):
            yield job, documents.get(job.id, "result").load(Result)


def _table(documents: Documents, jobs: list[JobRecord]) -> dict[str, list[Any]]:
    rows: list[dict[str, Any]] = []
    for job, result in _each_result(documents, jobs):
        error = job.error.code if job.error else None
        of_job = {"job": job.id, "label": job.label, "run": None, "status": job.status, "error": error}
        if result:
            rows += [of_job | row for row in summary_rows(result)]
        else:
            rows.append(of_job | {"warnings": None})
    table = as_table(rows)
    return {heading: cells for heading, cells in table.items() if heading != "run" or any(cells)}


async def table_of_batch(service: Service, batch_id: str) -> dict[str, list[Any]]:
    jobs = await to_thread.run_sync(service.store.jobs_of, batch_id)
    return await compute(service, True, _table, service.documents, jobs)


def _write_table(table: dict[str, list[Any]], file: BinaryIO) -> None:
    write_csv(file, lambda: row_parts(table))


def _write_curves(documents: Documents, jobs: list[JobRecord], file: BinaryIO) -> None:
    def parts() -> Iterator[Part]:
        # So that there are headings even if there are no curves.
        yield {"job": None, "label": None}, {"t": []}
        for job, result in _each_result(documents, jobs):
            if result:
                for labels, columns in curve_parts(result):
                    yield {"job": job.id, "label": job.label} | labels, columns

    write_csv(file, parts)


@router.get("/{id}/results")
async def get_batch_results(service: TheService, batch: OwnBatch) -> Results:
    """All results in one table, as far as they have come."""
    return Results(columns=await table_of_batch(service, batch.id))


@router.get("/{id}/results.csv", **gives("text/csv"))
async def get_batch_results_csv(service: TheService, batch: OwnBatch) -> Response:
    """The same table for a spreadsheet."""
    write = partial(_write_table, await table_of_batch(service, batch.id))
    return await download(service, False, write, f"tvpfit-{batch.id}.csv")


@router.get("/{id}/curves.csv", **gives("text/csv"))
async def get_batch_curves_csv(service: TheService, batch: OwnBatch) -> Response:
    """The `result.csv` of each job that has succeeded, one under another, after its id and label."""
    write = partial(_write_curves, service.documents, await to_thread.run_sync(service.store.jobs_of, batch.id))
    return await download(service, True, write, f"tvpfit-{batch.id}-curves.csv")
