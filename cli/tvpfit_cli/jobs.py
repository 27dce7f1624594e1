"""`tvpfit jobs`: what a service holds."""

from __future__ import annotations

import json
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from tvpfit_cli import remote
from tvpfit_cli.job_command import EXIT_CODES, REFUSED, Stop, exit_codes, json_option, out_option, say

if TYPE_CHECKING:
    from tvpfit_client import Batch, Client, Job


def _named(context: click.Context, parameter: click.Parameter, texts: tuple[str, ...]) -> dict[str, str]:
    """A colon parts them, since an expression may hold an equals sign."""
    summaries = {}
    for text in texts:
        name, _, expression = text.rpartition(":")
        expression = expression.strip()
        summaries[name.strip() or expression] = expression
    if len(summaries) < len(texts):
        raise click.BadParameter("two have the same name; give each its own.")
    return summaries


@click.command(epilog=EXIT_CODES)
@click.argument("wanted", metavar="[ID]", required=False)
@out_option
@json_option
@click.option(
    "--summary",
    "summaries",
    metavar="'[NAME:] EXPRESSION'",
    multiple=True,
    callback=_named,
    help="Work this out from the job with no new fit, as in 'energy: total(power)'. It may be repeated.",
)
@click.option("--status", type=click.Choice(["queued", "running", "succeeded", "failed", "cancelled"]))
@click.option("--label", help="List only jobs with exactly this label.")
@click.option("--batch", metavar="ID", help="List only the jobs of this batch.")
@click.option("--limit", type=click.IntRange(1), default=20, show_default=True, help="List so many at most.")
@remote.service_options
def jobs(
    wanted: str | None,
    out: Path | None,
    as_json: bool,
    summaries: dict[str, str],
    limit: int,
    url: str,
    key: str | None,
    **filters: Any,
) -> None:
    """List your jobs on a service, newest first; or fetch the job or batch with this ID, with its figures."""
    if out and wanted is None:
        raise click.UsageError("--out needs the ID of a job or a batch.")
    if summaries and wanted is None:
        raise click.UsageError("--summary needs the ID of a job.")
    with exit_codes(as_json):
        from tvpfit_cli import report
        from tvpfit_client import Job

        with remote.connected(url, key, remote.RETRY_SECONDS_AT_FIRST) as client:
            if wanted is None:
                if filters["batch"]:
                    filters["batch"] = _job_or_batch(client, filters["batch"])
                _list(list(islice(client.jobs(**filters), limit)), as_json)
                return
            work = _job_or_batch(client, wanted)
        report.prepare_folder(out)
        with remote.connected(url, key, remote.RETRY_SECONDS_TO_WAIT) as client:
            if summaries:
                if not isinstance(work, Job):
                    raise click.UsageError("--summary is for one job; for a batch, give 'summaries' in its request.")
                work = client.add_summaries(work, summaries)
                say(f"The new job is {work.id}.", err=True)
            remote.fetch(client, work, out, as_json)


def _job_or_batch(client: Client, wanted: str) -> Job | Batch:
    from tvpfit_client import ServiceError

    for look_up in (client.batch, client.job):
        try:
            return look_up(wanted)
        except ServiceError as error:
            if error.code != "not_found":
                raise
    raise Stop(REFUSED, "not_found", "You have no job or batch with this id; `tvpfit jobs` lists your jobs.")


def _list(found: list[Job], as_json: bool) -> None:
    if as_json:
        click.echo(json.dumps([job.model_dump(mode="json") for job in found]))
        return
    for job in found:
        label_on_one_line = " ".join((job.label or "").split())
        say(f"{job.id}  {job.status:9}  {job.created_at.astimezone():%F %R}  {label_on_one_line}")
    if not found:
        say("There are no such jobs.", err=True)
