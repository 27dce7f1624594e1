"""A copy of a SQLite database as it was at one moment."""

from pathlib import Path
from tempfile import TemporaryDirectory

from sqlalchemy import exc

from tvpfit_store.database import Database
from tvpfit_store.settings import SetupError


def back_up(database: Database, file: Path) -> None:
    """By VACUUM INTO. SQLite's own backup starts over at every write, and a running job writes all the time."""
    if not database.is_sqlite:
        raise SetupError("This copies SQLite only; for Postgres, use pg_dump.")
    if not Path(database.engine.url.database or "").is_file():
        raise SetupError(f"There is no database at {database.engine.url.database}; give its folder as --data-dir.")
    if file.exists():
        raise SetupError(f"{file} exists already; give a new name.")
    try:
        # Under its own name only when it is whole.
        with TemporaryDirectory(dir=file.parent) as folder, database.engine.connect() as connection:
            copy = Path(folder) / "copy.db"
            copy.touch(mode=0o600)
            connection.exec_driver_sql("VACUUM INTO ?", (str(copy),))
            copy.rename(file)
    except (OSError, exc.DBAPIError) as error:
        raise SetupError(f"{file} cannot be written: {getattr(error, 'orig', error)}. Choose another place.") from None
