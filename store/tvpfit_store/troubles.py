"""What can be wrong with a database that is set up rightly, each with its name and its remedy."""

from sqlalchemy import exc


class DatabaseUnavailable(Exception):
    """The same call may work later. The message is the driver's, for the log; `advice` is for users."""

    code = "unavailable"
    advice = "The database does not answer; try again shortly."


class DatabaseBusy(DatabaseUnavailable):
    advice = "The database is locked by another program, or all its connections are in use; try again shortly."


class DatabaseFull(DatabaseUnavailable):
    code = "storage_full"
    advice = "The database's disk is full. Delete jobs that you no longer need, or have the disk enlarged."


class DatabaseReadOnly(DatabaseUnavailable):
    code = "read_only"
    advice = "The database takes no changes, as happens after a failover. Stored jobs can still be read."


class DatabaseDamaged(DatabaseUnavailable):
    code = "database_damaged"
    advice = "The database is damaged, or its disk fails. Its operator has to check it, or restore a backup."


class DocumentDamaged(DatabaseDamaged):
    """The database answers, but what it gave is no document. Trying again does not help."""


# By the start of SQLite's name for an error, or of Postgres's SQLSTATE. The first that fits counts.
_TROUBLES: dict[tuple[str, ...], type[DatabaseUnavailable]] = {
    # SQLite reports a quota as a failed write.
    ("SQLITE_FULL", "SQLITE_IOERR_WRITE", "SQLITE_IOERR_SHMSIZE", "53100"): DatabaseFull,
    ("SQLITE_READONLY", "25006"): DatabaseReadOnly,
    ("SQLITE_BUSY", "SQLITE_LOCKED", "53300", "55P03", "40P01"): DatabaseBusy,
    ("SQLITE_CORRUPT", "SQLITE_NOTADB", "SQLITE_IOERR", "XX001", "XX002", "58030"): DatabaseDamaged,
}


def trouble_of(error: exc.DBAPIError) -> DatabaseUnavailable | None:
    """None for a fault of our own, such as a broken constraint."""
    name = getattr(error.orig, "sqlite_errorname", None) or getattr(error.orig, "sqlstate", None) or ""
    for starts, trouble in _TROUBLES.items():
        if name.startswith(starts):
            return trouble(str(error.orig))
    away = error.connection_invalidated or isinstance(error, exc.OperationalError | exc.InterfaceError)
    return DatabaseUnavailable(str(error.orig)) if away else None
