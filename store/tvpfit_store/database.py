"""Connections to SQLite or Postgres, and the little that differs between them."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from sqlalchemy import (
    URL,
    BigInteger,
    Connection,
    Engine,
    Table,
    create_engine,
    event,
    exc,
    inspect,
    literal_column,
    make_url,
    text,
)
from sqlalchemy.dialects import postgresql, sqlite

from tvpfit_store.schema import REVISION
from tvpfit_store.settings import SetupError

_POOL = {"pool_size": 10, "max_overflow": 10, "pool_timeout": 10, "pool_use_lifo": True}
# Without these, a server that vanishes holds a connection for a quarter of an hour.
_POSTGRES_TIMEOUTS = {"connect_timeout": "3", "keepalives_idle": "10", "tcp_user_timeout": "20000"}
_SQLITE_NOW = "CAST(ROUND((julianday('now') - 2440587.5) * 86400000) AS INTEGER)"
_POSTGRES_NOW = "CAST(EXTRACT(EPOCH FROM statement_timestamp()) * 1000 AS BIGINT)"


class DatabaseUnavailable(Exception):
    """The database did not answer. The same call may work later."""


class Database:
    def __init__(self, url: str) -> None:
        address = _address(url)
        self.is_sqlite = address.get_backend_name() == "sqlite"
        self.engine = _sqlite_engine(address) if self.is_sqlite else _postgres_engine(address)
        self.now = literal_column(_SQLITE_NOW if self.is_sqlite else _POSTGRES_NOW, BigInteger)

    @contextmanager
    def transaction(self) -> Iterator[Connection]:
        """On SQLite it begins at the first write, so a change must not rest on a read made before that."""
        try:
            with self.engine.begin() as connection:
                yield connection
        except exc.TimeoutError as error:
            raise DatabaseUnavailable("every connection is in use") from error
        except exc.DBAPIError as error:
            if error.connection_invalidated or isinstance(error, exc.OperationalError | exc.InterfaceError):
                raise DatabaseUnavailable(str(error.orig)) from error
            raise

    def insert(self, table: Table) -> sqlite.Insert | postgresql.Insert:
        """An INSERT that takes ON CONFLICT."""
        return sqlite.insert(table) if self.is_sqlite else postgresql.insert(table)

    def take_turns(self, connection: Connection, name: str) -> None:
        """Keep out others who give this name until the transaction ends. SQLite has one writer as it is."""
        if not self.is_sqlite:
            connection.execute(text("SELECT pg_advisory_xact_lock(hashtextextended(:name, 0))"), {"name": name})

    def ping(self) -> None:
        with self.transaction() as connection:
            connection.execute(text("SELECT 1"))

    def check_schema(self) -> None:
        with self.transaction() as connection:
            migrated = inspect(connection).has_table("alembic_version")
            found = connection.scalar(text("SELECT version_num FROM alembic_version")) if migrated else None
        if found != REVISION:
            remedy = "upgrade tvpfit" if found and found > REVISION else "run `tvpfit migrate`"
            raise SetupError(
                f"The database's schema is {found or 'missing'}, and this tvpfit needs {REVISION}; {remedy}."
            )

    def close(self) -> None:
        self.engine.dispose()


def _address(url: str) -> URL:
    try:
        address = make_url(url)
    except (exc.ArgumentError, ValueError):
        pass
    else:
        if address.get_backend_name() in ("postgres", "postgresql"):
            return address.set(drivername="postgresql+psycopg", query=_POSTGRES_TIMEOUTS | dict(address.query))
        if address.get_backend_name() == "sqlite" and address.database not in (None, "", ":memory:"):
            return address
    raise SetupError("Set TVPFIT_DATABASE_URL to postgresql://USER:PASSWORD@HOST/NAME or sqlite:///PATH.")


def _sqlite_engine(address: URL) -> Engine:
    engine = create_engine(address, connect_args={"timeout": 10}, hide_parameters=True, **_POOL)

    @event.listens_for(engine, "connect")
    def prepare(connection: Any, _: object) -> None:
        # FULL, so that a job that was accepted survives a power cut too.
        for pragma in (
            "journal_mode = WAL",
            "synchronous = FULL",
            "foreign_keys = ON",
            "journal_size_limit = 67108864",
        ):
            connection.execute(f"PRAGMA {pragma}")

    return engine


def _postgres_engine(address: URL) -> Engine:
    engine = create_engine(address, pool_pre_ping=True, hide_parameters=True, **_POOL)

    @event.listens_for(engine, "connect")
    def prepare(connection: Any, _: object) -> None:
        # A frozen process must not keep its locks for good.
        connection.execute("SET idle_in_transaction_session_timeout = '60s'")
        connection.commit()

    return engine
