"""`tvpfit submit`: a job or a batch through a service."""

from pathlib import Path

import click

from tvpfit_cli import remote
from tvpfit_cli.job_command import EXIT_CODES, exit_codes, job_arguments, say


@click.command(epilog=EXIT_CODES)
@job_arguments
@click.option("--batch", "as_batch", is_flag=True, help="A job for each file, or each column that SPEC lists.")
@click.option("--webhook", metavar="URL", help="Have the service post there when the work has ended.")
@click.option("--no-wait", is_flag=True, help="Print the id and end; `tvpfit jobs ID` fetches the result later.")
@remote.service_options
def submit(
    spec: Path,
    data: tuple[Path, ...],
    out: Path | None,
    calibration: Path | None,
    as_json: bool,
    as_batch: bool,
    webhook: str | None,
    no_wait: bool,
    url: str,
    key: str | None,
) -> None:
    """Fit a model through a service, and wait for the result.

    SPEC and DATA are as for `tvpfit fit`. If the command is interrupted, the job goes on.
    """
    if no_wait and out:
        raise click.UsageError("With --no-wait there is nothing to write; give --out to `tvpfit jobs ID` later.")
    with exit_codes(as_json):
        from tvpfit_cli import report
        from tvpfit_cli.spec_file import read_spec, with_calibration
        from tvpfit_client import Batch, Job

        with remote.connected(url, key, remote.RETRY_SECONDS_AT_FIRST) as client:
            document = with_calibration(read_spec(spec), calibration)
            report.prepare_folder(out, spec, calibration, *data, for_batch=as_batch)
            work: Job | Batch
            if as_batch:
                work = client.submit_batch(document, data, webhook=webhook)
                say(f"The batch is at {url.rstrip('/')}/batches/{work.id}", err=True)
            else:
                work = client.submit(document, data, webhook=webhook)
                report.tell_notes(work.notes)
                say(f"The job is at {url.rstrip('/')}/jobs/{work.id}", err=True)
        if no_wait:
            click.echo(work.model_dump_json() if as_json else work.id)
            return
        with remote.connected(url, key, remote.RETRY_SECONDS_TO_WAIT) as client:
            remote.fetch(client, work, out, as_json)
