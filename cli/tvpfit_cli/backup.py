"""`tvpfit backup`: a copy of the SQLite database, while the service runs."""

from contextlib import closing
from pathlib import Path

import click

from tvpfit_cli.options import configured, data_dir_option, use_data_dir


@click.command()
@click.argument("file", type=click.Path(dir_okay=False, path_type=Path))
@data_dir_option
def backup(file: Path, data_dir: Path | None) -> None:
    """Copy the SQLite database to FILE. It is safe while the service runs."""
    with configured("backup") as settings:
        from tvpfit_store.backup import back_up
        from tvpfit_store.database import Database

        use_data_dir(settings, data_dir, create=False)
        with closing(Database(settings.database_url)) as database:
            back_up(database, file)
        click.echo(f"The backup is in {file}.")
