"""Writing and removing documents of any size in short transactions, so that no other writer is held up.

A document of one piece lies in its own row. A longer one is a *chain* of pieces, which is written first, and which the
transaction that adds the document only has to seal. Chains never change, so a job shares them with its children. One
that is neither being written nor any document's is collected.
"""

import secrets
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import chain as joined
from itertools import islice
from typing import Any, NamedTuple

from pydantic import BaseModel
from sqlalchemy import Connection, Update, delete, exists, insert, select, tuple_, update

from tvpfit_store.database import Database
from tvpfit_store.packing import PIECE_BYTES, cut, pack
from tvpfit_store.schema import PACKED, PLAIN, chains, documents, pieces
from tvpfit_store.troubles import DatabaseUnavailable

Content = bytes | BaseModel

_PIECES_A_COMMIT = 8
_BYTES_A_COMMIT = _PIECES_A_COMMIT * PIECE_BYTES
# A writer that has been silent for so long has died.
_SILENCE_MS = 600_000
_NEW_DOCUMENT = insert(documents)
_UNUSED = select(chains.c.id).where(chains.c.writer.is_(None), ~exists().where(documents.c.chain == chains.c.id))


class Stored(NamedTuple):
    """A document's columns."""

    format_version: int
    content: bytes
    chain: str | None = None
    pieces: int | None = None


class Staging:
    """Documents that are ready to be added, in the order of their contents."""

    def __init__(self, database: Database) -> None:
        self.stored: list[Stored] = []
        self._database = database
        self._writer = secrets.token_hex(8)
        self._chains_begun = 0
        # Of the documents that lie in their own rows, which the last transaction has to write.
        self._bytes_in_rows = 0
        # Pieces that wait for the next commit.
        self._pending: list[dict[str, Any]] = []
        self._pending_bytes = 0

    def write(self, contents: Iterable[Content]) -> None:
        for content in contents:
            packed = pack(content) if isinstance(content, BaseModel) else content
            if isinstance(packed, bytes):
                self._add(PLAIN, cut(packed))
            else:
                self._add(PACKED, packed)
        if self._pending:
            self._commit()

    def add_documents(self, connection: Connection, places: Sequence[tuple[str, str]]) -> None:
        """`places` has the job and the name of each."""
        self._hold(connection, writer=None)
        rows = zip(places, self.stored, strict=True)
        connection.execute(_NEW_DOCUMENT, [{"job_id": job, "name": name, **own._asdict()} for (job, name), own in rows])

    def give_up_the_rest(self) -> None:
        if self._chains_begun:
            with self._database.transaction() as connection:
                connection.execute(self._change(writer=None))
            collect(self._database)

    def _add(self, format_version: int, parts: Iterator[bytes]) -> None:
        head = list(islice(parts, 2))
        if len(head) == 1 and self._bytes_in_rows + len(head[0]) <= _BYTES_A_COMMIT:
            self._bytes_in_rows += len(head[0])
            self.stored.append(Stored(format_version, head[0]))
            return
        chain = f"{self._writer}.{len(self.stored)}"
        for number, piece in enumerate(joined(head, parts)):
            self._pending.append({"chain": chain, "number": number, "content": piece})
            self._pending_bytes += len(piece)
            if self._pending_bytes >= _BYTES_A_COMMIT:
                with _leaving_turns(self._database):
                    self._commit()
        self.stored.append(Stored(format_version, b"", chain, number + 1))

    def _commit(self) -> None:
        new = [{"id": row["chain"]} for row in self._pending if row["number"] == 0]
        with self._database.transaction(grows=True) as connection:
            self._hold(connection, written_at=self._database.now)
            if new:
                connection.execute(insert(chains).values(writer=self._writer, written_at=self._database.now), new)
            connection.execute(insert(pieces), self._pending)
        self._chains_begun += len(new)
        self._pending = []
        self._pending_bytes = 0

    def _change(self, **values: Any) -> Update:
        return update(chains).where(chains.c.writer == self._writer).values(**values)

    def _hold(self, connection: Connection, **values: Any) -> None:
        """Change this writer's chains, all of which have to be still its own."""
        if self._chains_begun and connection.execute(self._change(**values)).rowcount != self._chains_begun:
            raise DatabaseUnavailable("a document took so long to store that its first pieces were given up")


@contextmanager
def staged(database: Database, contents: Iterable[Content]) -> Iterator[Staging]:
    staging = Staging(database)
    try:
        staging.write(contents)
        yield staging
    finally:
        # What cannot be cleared now is left to the sweeper.
        with suppress(DatabaseUnavailable):
            staging.give_up_the_rest()


def collect(database: Database) -> None:
    """Remove the chains that nothing needs. A chain that is unused stays so, which is why this can go in steps."""
    silent = (chains.c.writer.is_not(None), chains.c.written_at < database.now - _SILENCE_MS)
    with database.transaction() as connection:
        if connection.scalar(select(chains.c.id).where(*silent).limit(1)):
            connection.execute(update(chains).where(*silent).values(writer=None))
        unused = list(connection.scalars(_UNUSED))
    for chain in unused:
        _remove(database, chain)


def _remove(database: Database, chain: str) -> None:
    some = select(pieces.c.chain, pieces.c.number).where(pieces.c.chain == chain).limit(_PIECES_A_COMMIT)
    delete_some = delete(pieces).where(tuple_(pieces.c.chain, pieces.c.number).in_(some))
    while True:
        with _leaving_turns(database), database.transaction(deletes=True) as connection:
            database.take_turns(connection, f"chain {chain}")
            if connection.execute(delete_some).rowcount < _PIECES_A_COMMIT:
                connection.execute(delete(chains).where(chains.c.id == chain))
                return


@contextmanager
def _leaving_turns(database: Database) -> Iterator[None]:
    """SQLite's other writers only look now and then whether it is free, so it is left free half of the time."""
    started = time.monotonic()
    yield
    if database.is_sqlite:
        time.sleep(min(time.monotonic() - started, 0.1))
