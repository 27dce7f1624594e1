"""Runs migrations on the connection that `tvpfit migrate` gives, or for `alembic` itself on TVPFIT_DATABASE_URL."""

from alembic import context
from sqlalchemy import Connection

from tvpfit_store.database import Database
from tvpfit_store.schema import metadata
from tvpfit_store.settings import Settings


def run(connection: Connection) -> None:
    context.configure(connection=connection, target_metadata=metadata)
    context.run_migrations()


if given := context.config.attributes.get("connection"):
    run(given)
else:
    with Database(Settings().database_url).transaction() as opened:
        run(opened)
