"""What `fit` and `submit` share: their arguments, and their errors as exit codes."""

import json
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click

from tvpfit.errors import EstimationError, RequestError

FAILED = 1
REFUSED = 2
NO_SERVICE = 3
INTERRUPTED = 130
EXIT_CODES = (
    f"Exit codes: 0 a result, perhaps with warnings; {FAILED} the fit failed or was cancelled; {REFUSED} the request, "
    f"a file or an option is at fault; {NO_SERVICE} the service does not answer or refuses; {INTERRUPTED} interrupted."
)
_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)


class Stop(Exception):
    """Ends the command with an exit code, and a `code` and message as the API's errors have."""

    def __init__(self, exit_code: int, code: str, message: str) -> None:
        super().__init__(message)
        self.exit_code = exit_code
        self.code = code


json_option = click.option("--json", "as_json", is_flag=True, help="Print the result, or the error, as JSON.")
out_option = click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    help="The folder to write the result, its curves as CSV and the figures to.",
)


def _files_in(context: click.Context, parameter: click.Parameter, paths: tuple[Path, ...]) -> tuple[Path, ...]:
    from tvpfit.folders import files_in

    try:
        return tuple(files_in(paths))
    except OSError as error:
        raise click.BadParameter(f"{error.filename}: {error.strerror}.") from None


def job_arguments(command: Callable[..., None]) -> Callable[..., None]:
    for decorator in (
        json_option,
        click.option("--calibration", type=_FILE, help="The calibration.json that an earlier fit wrote."),
        out_option,
        click.argument("data", type=click.Path(exists=True, path_type=Path), nargs=-1, callback=_files_in),
        click.argument("spec", type=_FILE),
    ):
        command = decorator(command)
    return command


def say(text: str, *, err: bool = False, colour: str | None = None) -> None:
    """Users' text can hold what the terminal would obey or cannot show."""
    encoding = (sys.stderr if err else sys.stdout).encoding or "utf-8"
    printable = "".join(sign if sign.isprintable() or sign == "\n" else repr(sign)[1:-1] for sign in text)
    click.secho(printable.encode(encoding, "backslashreplace").decode(encoding), err=err, fg=colour)


@contextmanager
def exit_codes(as_json: bool) -> Iterator[None]:
    details: dict[str, Any] = {}
    try:
        yield
        return
    except Stop as error:
        stop = error
    except RequestError as error:
        stop = Stop(REFUSED, "invalid_request", str(error))
        details["errors"] = [{"field": fault.field, "message": fault.message} for fault in error.faults]
    except EstimationError as error:
        stop = Stop(FAILED, error.code, error.message)
    except BrokenPipeError:
        raise
    except OSError as error:
        stop = Stop(REFUSED, "file_error", f"{error.filename or 'A file'} cannot be used: {error.strerror}.")
    except KeyboardInterrupt:
        stop = Stop(INTERRUPTED, "interrupted", "Interrupted.")
    if as_json:
        click.echo(json.dumps({"error": {"code": stop.code, "message": str(stop), **details}}))
    say(f"Error: {stop}", err=True, colour="red")
    sys.exit(stop.exit_code)
