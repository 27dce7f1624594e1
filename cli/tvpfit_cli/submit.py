"""`tvpfit submit`: a job through a service."""

from pathlib import Path

import click

from tvpfit_cli.job_command import EXIT_CODES, NO_SERVICE, Stop, exit_codes, job_arguments, say

# A wrong address is told soon, but a job that was accepted is worth waiting out a restart for.
_RETRY_SECONDS_TO_SUBMIT, _RETRY_SECONDS_TO_WAIT = 5, 120


@click.command(epilog=EXIT_CODES)
@job_arguments
@click.option("--url", required=True, envvar="TVPFIT_URL", show_envvar=True, help="The service's address.")
@click.option("--key", envvar="TVPFIT_API_KEY", show_envvar=True, help="An API key, if the service needs one.")
def submit(
    spec: Path,
    data: tuple[Path, ...],
    out: Path | None,
    calibration: Path | None,
    as_json: bool,
    url: str,
    key: str | None,
) -> None:
    """Fit a model through a service, and wait for the result.

    SPEC and DATA are as for `tvpfit fit`. If the command is interrupted, the job goes on.
    """
    with exit_codes(as_json):
        from tvpfit_cli import report
        from tvpfit_cli.spec_file import read_spec, with_calibration
        from tvpfit_client import Client, ServiceError

        try:
            sender = Client(url, key, retry_seconds=_RETRY_SECONDS_TO_SUBMIT)
        except ValueError as error:
            raise click.UsageError(str(error)) from None
        try:
            with sender, Client(url, key, retry_seconds=_RETRY_SECONDS_TO_WAIT) as client:
                document = with_calibration(read_spec(spec), calibration)
                report.prepare_folder(out, spec, calibration, *data)
                job = sender.submit(document, data)
                report.tell_notes(job.notes)
                say(f"The job is at {url.rstrip('/')}/jobs/{job.id}", err=True)
                with report.progress_bar("Fitting") as progress:
                    job = client.wait(job, progress=progress)
                result = client.result(job)
                if out:
                    report.write_folder(out, result, client.history(job), client.ensemble(job))
        except ServiceError as error:
            hint = " Give it with --key or TVPFIT_API_KEY." if error.status == 401 else ""
            raise Stop(NO_SERVICE, error.code, error.message + hint) from None
        report.print_result(result, out, as_json)
