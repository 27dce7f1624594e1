"""What the commands that talk to a service share: their options, and bringing work home."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import click

from tvpfit_cli.job_command import FAILED, NO_SERVICE, Stop, say

if TYPE_CHECKING:
    from tvpfit_client import Batch, Client, Job

# A wrong address is told soon, but a job that was accepted is worth waiting out a restart for.
RETRY_SECONDS_AT_FIRST = 5
RETRY_SECONDS_TO_WAIT = 120


def service_options(command: Callable[..., None]) -> Callable[..., None]:
    key = click.option("--key", envvar="TVPFIT_API_KEY", show_envvar=True, help="An API key, if the service needs one.")
    url = click.option("--url", required=True, envvar="TVPFIT_URL", show_envvar=True, help="The service's address.")
    return url(key(command))


@contextmanager
def connected(url: str, key: str | None, retry_seconds: float) -> Iterator[Client]:
    from tvpfit_client import Client, ServiceError

    try:
        client = Client(url, key, retry_seconds=retry_seconds)
    except ValueError as error:
        raise click.UsageError(str(error)) from None
    try:
        with client:
            yield client
    except ServiceError as error:
        hint = " Give it with --key or TVPFIT_API_KEY." if error.status == 401 else ""
        raise Stop(NO_SERVICE, error.code, error.message + hint) from None


def fetch(client: Client, work: Job | Batch, out: Path | None, as_json: bool) -> None:
    from tvpfit_client import Job

    if isinstance(work, Job):
        _fetch_job(client, work, out, as_json)
    else:
        _fetch_batch(client, work, out, as_json)


def _fetch_job(client: Client, job: Job, out: Path | None, as_json: bool) -> None:
    from tvpfit_cli import report

    with report.progress_bar("Fitting") as progress:
        job = client.wait(job, progress=progress)
    result = client.result(job)
    if out:
        report.write_folder(out, client.request(job), job.notes, result, client.history(job), client.ensemble(job))
    report.print_result(result, out, as_json)


def _fetch_batch(client: Client, batch: Batch, out: Path | None, as_json: bool) -> None:
    """The table is given even if some jobs failed; the exit code then says so."""
    from tvpfit_cli import report

    with report.progress_bar(f"Fitting {batch.size:,} jobs") as progress:
        batch = client.wait(batch, progress=progress)
    table = client.results(batch)
    if out:
        (out / "results.csv").write_bytes(client.results_csv(batch))
        (out / "curves.csv").write_bytes(client.curves_csv(batch))
    if as_json:
        click.echo(json.dumps({"batch": batch.model_dump(mode="json"), "columns": table}))
    else:
        report.print_summary(table)
        say(f"\nThe table and the curves are in {out}." if out else "\nAdd --out DIR to keep the table and the curves.")
    if missing := batch.size - batch.counts["succeeded"]:
        first = next(job for job, status in zip(table["job"], table["status"], strict=True) if status != "succeeded")
        hint = f"For the first, `tvpfit jobs {first}` says why."
        say(f"{missing:,} of {batch.size:,} jobs gave no result. {hint}", err=True, colour="red")
        raise SystemExit(FAILED)
