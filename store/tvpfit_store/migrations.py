"""Bringing a database up to this version's schema."""

from pathlib import Path

from alembic import command
from alembic.config import Config
from alembic.util import CommandError

from tvpfit_store.database import Database
from tvpfit_store.settings import SetupError


def alembic_config() -> Config:
    package = Path(__file__).parent
    # A wheel carries the scripts inside this package; a checkout has them at its root.
    scripts = package / "alembic" if (package / "alembic").is_dir() else package.parents[1] / "alembic"
    config = Config()
    config.set_main_option("script_location", str(scripts).replace("%", "%%"))
    return config


def migrate(database: Database) -> None:
    """All or nothing, and safe to run from several places at once."""
    config = alembic_config()
    with database.transaction() as connection:
        if database.is_sqlite:
            # Python's driver would commit each CREATE by itself.
            connection.exec_driver_sql("BEGIN IMMEDIATE")
        database.take_turns(connection, "migrate")
        config.attributes["connection"] = connection
        try:
            command.upgrade(config, "head")
        except CommandError as error:
            raise SetupError(f"A later tvpfit seems to have made this database; upgrade tvpfit. ({error})") from None
