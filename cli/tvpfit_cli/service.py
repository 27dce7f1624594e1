"""The commands that run the service, whole or in parts."""

import os
import sys
from pathlib import Path

import click

from tvpfit_cli.options import (
    anonymous_option,
    configured,
    data_dir_option,
    host_option,
    port_option,
    use_data_dir,
    use_one_blas_thread,
)

_AT_ONCE = "How many jobs run at once; one more process is kept for quick jobs. Default: the number of cores"


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@click.command()
@host_option
@port_option
@data_dir_option
@click.option("--workers", type=click.IntRange(1, 1024), help=f"{_AT_ONCE}, up to 8.")
@click.option("--demo", is_flag=True, help="Put the paper's example through the queue and print its estimate.")
@anonymous_option
def serve(host: str, port: int, data_dir: Path | None, workers: int | None, demo: bool, allow_anonymous: bool) -> None:
    """Run the whole service, with nothing else installed."""
    use_one_blas_thread()
    with configured("serve") as settings:
        from tvpfit_cli.embedded import run_embedded

        settings.allow_anonymous |= allow_anonymous
        folder = use_data_dir(settings, data_dir)
        run_embedded(settings, folder, host, port, workers or min(_cores(), 8), demo)


@click.command()
@host_option
@port_option
@anonymous_option
@click.option("--fd", type=int, hidden=True, help="A listening socket that `serve` has opened and checked.")
def api(host: str, port: int, allow_anonymous: bool, fd: int | None) -> None:
    """Run the API alone.

    TVPFIT_DATABASE_URL and TVPFIT_BROKER_URL name its servers.
    """
    use_one_blas_thread()
    with configured("api") as settings:
        import socket

        from tvpfit_api.server import run_api
        from tvpfit_cli.startup import await_database, listen

        settings.allow_anonymous |= allow_anonymous
        await_database(settings)
        listener = listen(settings, host, port) if fd is None else socket.socket(fileno=fd)
        run_api(settings, listener)


@click.command()
@click.option("--concurrency", type=click.IntRange(1, 1024), help=f"{_AT_ONCE}.")
@click.option("--check", is_flag=True, help="Start none, and exit with 0 only if a worker on this host is alive.")
def worker(concurrency: int | None, check: bool) -> None:
    """Run a worker alone.

    TVPFIT_DATABASE_URL and TVPFIT_BROKER_URL name its servers.
    """
    use_one_blas_thread()
    with configured("worker") as settings:
        from tvpfit_cli.startup import await_database, require_live_worker

        if check:
            require_live_worker(settings)
            return
        await_database(settings)
        from tvpfit_worker.app import run_worker

        sys.exit(run_worker(settings, concurrency or _cores()))


@click.command()
def migrate() -> None:
    """Create or upgrade the database's tables.

    TVPFIT_DATABASE_URL names the database.
    """
    with configured("migrate") as settings:
        from tvpfit_store import migrations
        from tvpfit_store.database import Database
        from tvpfit_store.schema import REVISION

        migrations.migrate(Database(settings.database_url))
        click.echo(f"The database's schema is at {REVISION}.")
