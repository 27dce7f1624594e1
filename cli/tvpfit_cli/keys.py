"""`tvpfit keys`: API keys."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import click

from tvpfit_cli.options import configured, data_dir_option, use_data_dir

if TYPE_CHECKING:
    from tvpfit_store.keys import KeyStore


@contextmanager
def _key_store(data_dir: Path | None) -> Iterator[KeyStore]:
    with configured("keys") as settings:
        from tvpfit_cli.startup import ensure_schema
        from tvpfit_store.database import Database
        from tvpfit_store.keys import KeyStore

        if folder := use_data_dir(settings, data_dir):
            # A key made in the wrong folder would leave the service open, so say which it is.
            click.echo(f"Using the database in {folder}.", err=True)
            ensure_schema(settings)
        with closing(Database(settings.database_url)) as database:
            database.check_schema()
            yield KeyStore(database)


@click.group()
def keys() -> None:
    """Make and revoke API keys. Changes hold at once, with no restart."""


@keys.command()
@click.argument("name")
@data_dir_option
def create(name: str, data_dir: Path | None) -> None:
    """Make a key and print it. It cannot be shown again."""
    with _key_store(data_dir) as store:
        first = not store.required()
        click.echo(store.create(name))
        if first:
            adopting = f"`tvpfit keys adopt {name}` gives it the jobs that were submitted without one."
            click.echo(f"From now on every caller needs a key. {adopting}", err=True)


@keys.command()
@click.argument("name")
@data_dir_option
def adopt(name: str, data_dir: Path | None) -> None:
    """Give a key the jobs that were submitted before the first key was made."""
    with _key_store(data_dir) as store:
        from tvpfit_store.jobs import JobStore

        store.require(name)
        count = JobStore(store.database).adopt(name)
        noun = "job" if count == 1 else "jobs"
        click.echo(f"The key '{name}' has adopted {count:,} {noun}.")


@keys.command()
@click.argument("name")
@data_dir_option
def rotate(name: str, data_dir: Path | None) -> None:
    """Replace a key, even a revoked one, with a new one that sees its jobs."""
    with _key_store(data_dir) as store:
        click.echo(store.rotate(name))


@keys.command()
@click.argument("name")
@data_dir_option
def revoke(name: str, data_dir: Path | None) -> None:
    """Stop a key from working. Its jobs are kept."""
    with _key_store(data_dir) as store:
        store.revoke(name)
        click.echo(f"The key '{name}' is revoked.")


@keys.command("webhook-secret")
@click.argument("name")
@click.option(
    "--overlap-hours",
    type=click.IntRange(0, 24 * 365),
    default=24,
    show_default=True,
    help="How long the key's former secret, if it had one, signs too.",
)
@data_dir_option
def webhook_secret(name: str, overlap_hours: int, data_dir: Path | None) -> None:
    """Give a key a new secret of its own for its webhooks, in place of the shared one, and print it."""
    with _key_store(data_dir) as store:
        click.echo(store.new_webhook_secret(name, 3_600 * overlap_hours))


@keys.command("list")
@data_dir_option
def list_keys(data_dir: Path | None) -> None:
    """Show the keys' names and dates."""
    with _key_store(data_dir) as store:
        for key in store.all():
            state = f"revoked {key.revoked_at:%F %R} UTC" if key.revoked_at else "active"
            click.echo(f"{key.name}\tmade {key.created_at:%F %R} UTC\t{state}")
