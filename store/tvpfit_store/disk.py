"""The disk under a SQLite database. Even a deletion has to be written to its log, so some room is kept for that.

Whatever has filled a disk also takes any room that is set free. So the reserve is never just let go: it is handed
over in the amounts that are needed, at the moment when SQLite's own files can take them.
"""

import os
import shutil
from contextlib import suppress
from pathlib import Path

from sqlalchemy import Connection, exc

from tvpfit_store.troubles import DatabaseFull

# More than the log holds between two checkpoints. SQLite then writes it again from its start, and keeps its length.
_LOG_BYTES = 8 * 2**20
# A log, and the pages that the last one may still owe to the database's file.
RESERVE_BYTES = 2 * _LOG_BYTES
# Nothing new is stored with less room than this, so that jobs can still end, with no call on the reserve.
HEADROOM_BYTES = 2 * _LOG_BYTES
# The least size of the log's index, a file without which not even a read is possible.
_INDEX_BYTES = 32 * 2**10
# Deletions leave so much of the reserve, for the indexes of later starts.
_FOR_INDEXES = 2**20
_UNUSED_BYTES = "SELECT freelist_count * page_size FROM pragma_freelist_count, pragma_page_size"
_ALL_BYTES = "SELECT page_count * page_size FROM pragma_page_count, pragma_page_size"


def _size(file: Path) -> int:
    try:
        return file.stat().st_size
    except OSError:
        return 0


class Disk:
    def __init__(self, database_file: Path) -> None:
        self._file = database_file
        self._log = database_file.with_name(f"{database_file.name}-wal")
        self._index = database_file.with_name(f"{database_file.name}-shm")
        self._reserve = database_file.with_name(f"{database_file.name}-reserve")

    def free_bytes(self) -> int:
        try:
            return shutil.disk_usage(self._reserve.parent).free
        except OSError:
            # SQLite will say what is wrong.
            return HEADROOM_BYTES

    @property
    def is_full(self) -> bool:
        return self.free_bytes() < _LOG_BYTES

    def require_headroom(self, connection: Connection) -> None:
        """Pages that deleted jobs have left in the file count as room."""
        free = self.free_bytes()
        if free < HEADROOM_BYTES and free + connection.exec_driver_sql(_UNUSED_BYTES).scalar_one() < HEADROOM_BYTES:
            raise DatabaseFull(f"{free:,} bytes are free")

    def keep_reserve(self) -> None:
        """A file that only takes up room, against the day when another program fills the disk."""
        with suppress(OSError):
            if _size(self._reserve) < RESERVE_BYTES and self.free_bytes() > RESERVE_BYTES + HEADROOM_BYTES:
                self._reserve.write_bytes(os.urandom(RESERVE_BYTES))

    def make_room_to_open(self) -> None:
        """SQLite removes its index when it is closed, and nothing can be deleted until there is one again."""
        if _size(self._index) < _INDEX_BYTES:
            self._spend(2 * _INDEX_BYTES, keep=0)

    def make_room_to_delete(self, connection: Connection) -> None:
        """Empty the log into the database, and make it long enough never to need the disk again."""
        self._spend(connection.exec_driver_sql(_ALL_BYTES).scalar_one() - _size(self._file), keep=_FOR_INDEXES)
        # The deletion may well fit even if this fails.
        with suppress(exc.OperationalError):
            connection.exec_driver_sql("PRAGMA wal_checkpoint(PASSIVE)").close()
        missing = _LOG_BYTES - _size(self._log)
        if missing > 0:
            self._spend(missing, keep=_FOR_INDEXES)
            # Appending overwrites no frame, SQLite holds no lock on this file, and it takes zeros for the log's end.
            with suppress(OSError), self._log.open("ab", buffering=0) as log:
                log.write(bytes(missing))

    def _spend(self, wanted: int, keep: int) -> None:
        size = _size(self._reserve)
        if wanted > 0 and size > keep:
            with suppress(OSError):
                os.truncate(self._reserve, max(size - wanted, keep))
