"""The disk under a SQLite database. Even a deletion has to be written to its log, so some room is kept for that."""

import os
import shutil
from contextlib import suppress
from pathlib import Path

from sqlalchemy import Connection

from tvpfit_store.troubles import DatabaseFull

# More than the log holds between two checkpoints.
RESERVE_BYTES = 16 * 2**20
# Nothing new is stored with less room than this, so that nothing new can take what the reserve frees.
HEADROOM_BYTES = 2 * RESERVE_BYTES


class Disk:
    def __init__(self, database_file: Path) -> None:
        self._reserve = database_file.with_name(f"{database_file.name}-reserve")

    def free_bytes(self) -> int:
        try:
            return shutil.disk_usage(self._reserve.parent).free
        except OSError:
            # SQLite will say what is wrong.
            return HEADROOM_BYTES

    def require_headroom(self, connection: Connection) -> None:
        """Pages that deleted jobs have left in the file count as room."""
        if (free := self.free_bytes()) < HEADROOM_BYTES:
            unused = "SELECT freelist_count * page_size FROM pragma_freelist_count, pragma_page_size"
            if free + connection.exec_driver_sql(unused).scalar_one() < HEADROOM_BYTES:
                raise DatabaseFull(f"{free:,} bytes are free")

    def keep_reserve(self) -> None:
        """A file that only takes up room, against the day when another program fills the disk."""
        with suppress(OSError):
            if not self._reserve.exists() and self.free_bytes() > RESERVE_BYTES + HEADROOM_BYTES:
                self._reserve.write_bytes(os.urandom(RESERVE_BYTES))

    def give_up_reserve(self) -> None:
        with suppress(OSError):
            self._reserve.unlink()

    def give_up_reserve_if_needed(self) -> None:
        if self.free_bytes() < RESERVE_BYTES:
            self.give_up_reserve()
