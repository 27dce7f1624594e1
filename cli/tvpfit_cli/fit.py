"""`tvpfit fit`: a job in this process."""

from pathlib import Path

import click

from tvpfit_cli.job_command import EXIT_CODES, exit_codes, job_arguments
from tvpfit_cli.options import use_one_blas_thread


@click.command(epilog=EXIT_CODES)
@job_arguments
def fit(spec: Path, data: tuple[Path, ...], out: Path | None, calibration: Path | None, as_json: bool) -> None:
    """Fit a model here, with no service.

    SPEC is a request in JSON or YAML. DATA is a table (CSV, text, xlsx, JSON, MATLAB or Parquet), unless SPEC holds
    the observations. Several tables are several runs, named after their files. The first run on a machine compiles
    the numerical code, which takes a minute or so.
    """
    # So that the numbers are those that a service gives.
    use_one_blas_thread()
    with exit_codes(as_json):
        import tvpfit
        from tvpfit.spec.request import parse_request
        from tvpfit.tables import File, with_files
        from tvpfit_cli import report
        from tvpfit_cli.spec_file import read_spec, with_calibration

        document = with_calibration(read_spec(spec), calibration)
        notes: list[str] = []
        if data:
            document, notes = with_files(document, [File(path.name, path.read_bytes()) for path in data])
            report.tell_notes(notes)
        request = parse_request(document)
        report.prepare_folder(out, spec, calibration, *data)
        with report.progress_bar("Fitting") as progress:
            fitted = tvpfit.fit(request, progress=progress)
        if out:
            report.write_folder(out, request.document(), notes, fitted.result, fitted.history, fitted.ensemble)
        report.print_result(fitted.result, out, as_json)
