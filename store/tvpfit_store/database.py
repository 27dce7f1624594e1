"""Connections to SQLite or Postgres, and the little that differs between them."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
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

from tvpfit_store.disk import Disk
from tvpfit_store.schema import REVISION
from tvpfit_store.settings import SetupError
from tvpfit_store.troubles import DatabaseBusy, DatabaseFull, DatabaseReadOnly, trouble_of

_POOL = {"pool_size": 10, "max_overflow": 10, "pool_timeout": 10, "pool_use_lifo": True}
# Without these, a server that vanishes holds a connection for a quarter of an hour.
_POSTGRES_TIMEOUTS = {"connect_timeout": "3", "keepalives_idle": "10", "tcp_user_timeout": "20000"}
_SQLITE_NOW = "CAST(ROUND((julianday('now') - 2440587.5) * 86400000) AS INTEGER)"
_POSTGRES_NOW = "CAST(EXTRACT(EPOCH FROM statement_timestamp()) * 1000 AS BIGINT)"
_NO_CHANGE = text("DELETE FROM alembic_version WHERE 1 = 0")
# Trial writes, which are rolled back. SQLite's is larger than its cache, and Postgres's does not reach its log.
_SQLITE_TRIAL = "CREATE TABLE trial AS SELECT zeroblob(4000000)"
_POSTGRES_TRIAL = "CREATE TEMPORARY TABLE trial AS SELECT repeat('x', 1000) FROM generate_series(1, 1000)"
_MAY_TRY = "SELECT has_database_privilege(current_database(), 'TEMPORARY')"


class Database:
    def __init__(self, url: str) -> None:
        address = _address(url)
        self.is_sqlite = address.get_backend_name() == "sqlite"
        self.disk = Disk(Path(address.database or "")) if self.is_sqlite else None
        self.engine = _sqlite_engine(address, self.disk) if self.disk else _postgres_engine(address)
        self.now = literal_column(_SQLITE_NOW if self.is_sqlite else _POSTGRES_NOW, BigInteger)
        self._was_full = False

    @contextmanager
    def transaction(self, *, grows: bool = False, deletes: bool = False) -> Iterator[Connection]:
        """On SQLite it begins at the first write, so a change must not rest on a read made before that.

        One that `grows` the database is refused on a full disk, so that what room there is goes to the others.
        Only one that `deletes` jobs or their documents may draw on the disk's reserve.
        """
        if grows and self._was_full:
            self.check_writable()
        try:
            with self.engine.begin() as connection:
                if grows and self.disk:
                    self.disk.require_headroom(connection)
                # A quota shows only in a write that has failed.
                if deletes and self.disk and (self._was_full or self.disk.is_full):
                    self.disk.make_room_to_delete(connection)
                yield connection
        except exc.TimeoutError as error:
            raise DatabaseBusy("every connection is in use") from error
        except exc.DBAPIError as error:
            if (trouble := trouble_of(error)) is None:
                raise
            if isinstance(trouble, DatabaseFull):
                self._was_full = True
                if self.disk:
                    self.disk.make_room_to_open()
            elif isinstance(trouble, DatabaseReadOnly):
                # A new connection may reach the server that has taken over.
                self.engine.dispose()
            raise trouble from error

    def check_writable(self) -> None:
        """Raises what a new job would meet, and changes nothing."""
        with self.transaction() as connection:
            connection.execute(_NO_CHANGE)
            if self.disk:
                self.disk.require_headroom(connection)
                if self._was_full:
                    connection.execute(text(_SQLITE_TRIAL))
            elif connection.scalar(text(_MAY_TRY)):
                connection.execute(text(_POSTGRES_TRIAL))
            connection.rollback()
        self._was_full = False

    def insert(self, table: Table) -> sqlite.Insert | postgresql.Insert:
        """An INSERT that takes ON CONFLICT."""
        return sqlite.insert(table) if self.is_sqlite else postgresql.insert(table)

    def take_turns(self, connection: Connection, name: str) -> None:
        """Keep out others who give this name until the transaction ends. SQLite has one writer as it is."""
        if not self.is_sqlite:
            connection.execute(text("SELECT pg_advisory_xact_lock(hashtextextended(:name, 0))"), {"name": name})

    def check_takes_changes(self) -> None:
        """Even on a full disk, where it takes only small ones."""
        with self.transaction() as connection:
            connection.execute(_NO_CHANGE)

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


def _sqlite_engine(address: URL, disk: Disk) -> Engine:
    engine = create_engine(address, connect_args={"timeout": 10}, hide_parameters=True, **_POOL)

    @event.listens_for(engine, "connect")
    def prepare(connection: Any, _: object) -> None:
        if disk.is_full:
            disk.make_room_to_open()
        # FULL, so that a job that was accepted survives a power cut too.
        for pragma in (
            "journal_mode = WAL",
            "synchronous = FULL",
            "foreign_keys = ON",
            # Some builds overwrite what is deleted, which takes as much room in the log as it frees.
            "secure_delete = FAST",
            "journal_size_limit = 67108864",
        ):
            connection.execute(f"PRAGMA {pragma}")

    return engine


def _postgres_engine(address: URL) -> Engine:
    engine = create_engine(address, pool_pre_ping=True, hide_parameters=True, **_POOL)

    @event.listens_for(engine, "connect")
    def prepare(connection: Any, _: object) -> None:
        # A pooler such as PgBouncer shows by the process id that it makes up. It may give each transaction to another
        # session, which knows neither our prepared statements nor our settings.
        if connection.execute("SELECT pg_backend_pid()").fetchone() != (connection.info.backend_pid,):
            connection.prepare_threshold = None
        else:
            # A frozen process must not keep its locks for good.
            connection.execute("SET idle_in_transaction_session_timeout = '60s'")
        connection.commit()

    return engine
