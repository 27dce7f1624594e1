"""What the service's commands share: options, settings, and errors as one clear line."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import click

if TYPE_CHECKING:
    from tvpfit_store.settings import Settings

host_option = click.option("--host", default="127.0.0.1", show_default=True, help="The address to listen on.")
port_option = click.option(
    "--port", type=click.IntRange(0, 65535), default=8000, show_default=True, help="The port; 0 takes a free one."
)
anonymous_option = click.option(
    "--allow-anonymous", is_flag=True, help="While no API key exists, serve other machines all the same."
)
data_dir_option = click.option(
    "--data-dir",
    type=click.Path(file_okay=False, path_type=Path),
    help="The folder of the embedded database. Default: TVPFIT_DATABASE_URL if set, else your user data folder.",
)


def use_one_blas_thread() -> None:
    """Jobs run side by side, and their numbers must not depend on a thread count. NumPy reads these on import."""
    for library in ("OMP_NUM", "OPENBLAS_NUM", "MKL_NUM", "VECLIB_MAXIMUM"):
        os.environ[f"{library}_THREADS"] = "1"


@contextmanager
def configured(part: str) -> Iterator[Settings]:
    """Settings from the environment, with logging set up."""
    from pydantic import ValidationError
    from pydantic_settings import SettingsError

    from tvpfit_store.logs import configure_logs
    from tvpfit_store.settings import Settings, SetupError
    from tvpfit_store.troubles import DatabaseUnavailable

    try:
        settings = Settings()
    except ValidationError as error:
        lines = [f"TVPFIT_{'__'.join(map(str, fault['loc'])).upper()}: {fault['msg']}" for fault in error.errors()]
        raise click.ClickException(
            "\n".join(lines).replace("Extra inputs are not permitted", "no such setting").replace("Value error, ", "")
        ) from None
    except SettingsError:
        raise click.ClickException("Set each limit by itself, as in TVPFIT_LIMITS__ROWS=2000000.") from None
    configure_logs(part, settings.log_level)
    try:
        yield settings
    except SetupError as error:
        raise click.ClickException(str(error)) from None
    except DatabaseUnavailable as error:
        raise click.ClickException(f"{error.advice} See TVPFIT_DATABASE_URL. {error}") from None


def use_data_dir(settings: Settings, data_dir: Path | None, *, create: bool = True) -> Path | None:
    """Point `settings` at the embedded database and return its folder, unless the environment names another."""
    from platformdirs import user_data_path
    from sqlalchemy import URL

    if data_dir is None and settings.database_url:
        return None
    folder = (data_dir or user_data_path("tvpfit")).resolve()
    try:
        if create:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError as error:
        raise click.ClickException(f"Cannot make {folder}: {error.strerror}. Choose another --data-dir.") from None
    settings.database_url = URL.create("sqlite", database=str(folder / "tvpfit.db")).render_as_string()
    return folder
