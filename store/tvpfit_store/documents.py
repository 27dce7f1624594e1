"""Reading the documents of jobs, a piece at a time, with no connection held in between."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cache

from sqlalchemy import bindparam, exc, select

from tvpfit_store.database import Database
from tvpfit_store.packing import PIECE_BYTES, Model, from_text, json_of, unpack
from tvpfit_store.pieces import Stored, staged
from tvpfit_store.records import JobGone
from tvpfit_store.schema import PACKED, documents, pieces
from tvpfit_store.troubles import DatabaseUnavailable

_DOCUMENT = select(*(documents.c[name] for name in Stored._fields)).where(
    documents.c.job_id == bindparam("id"), documents.c.name == bindparam("name")
)
_PIECE = select(pieces.c.content).where(pieces.c.chain == bindparam("chain"), pieces.c.number == bindparam("number"))


@dataclass(frozen=True)
class Document:
    """If its job is deleted while it is being read, the reading ends with JobGone."""

    database: Database
    stored: Stored

    @property
    def size(self) -> int:
        """About so many bytes are stored."""
        return len(self.stored.content) + PIECE_BYTES * (self.stored.pieces or 0)

    def stream(self) -> Iterator[bytes]:
        """Its bytes as they are sent."""
        return map(json_of, self._pieces()) if self.stored.format_version == PACKED else self._pieces()

    def whole(self) -> bytes:
        return b"".join(self.stream())

    def load(self, model: type[Model]) -> Model:
        packed = self.stored.format_version == PACKED
        return unpack(model, self._pieces()) if packed else from_text(model, self.whole())

    def _pieces(self) -> Iterator[bytes]:
        if self.stored.chain is None:
            yield self.stored.content
        for number in range(self.stored.pieces or 0):
            with self.database.transaction() as connection:
                piece = connection.scalar(_PIECE, {"chain": self.stored.chain, "number": number})
            if piece is None:
                raise JobGone
            yield piece


@dataclass(frozen=True)
class Documents:
    """Those of jobs that the caller has looked up. A helper process is sent this, and reads for itself."""

    database: Database

    def __reduce__(self) -> tuple[Callable[[str], "Documents"], tuple[str]]:
        return _opened, (self.database.engine.url.render_as_string(hide_password=False),)

    def find(self, job_id: str, name: str) -> Document | None:
        with self.database.transaction() as connection:
            row = connection.execute(_DOCUMENT, {"id": job_id, "name": name}).first()
        return Document(self.database, Stored(*row)) if row else None

    def get(self, job_id: str, name: str) -> Document:
        """One that the job is known to have."""
        if (document := self.find(job_id, name)) is None:
            raise JobGone(job_id)
        return document

    def keep(self, job_id: str, name: str, content: bytes) -> None:
        """For what can be made again. It is no matter if there is no room, the job is gone, or another was first."""
        with (
            suppress(DatabaseUnavailable, exc.IntegrityError),
            staged(self.database, [content]) as staging,
            self.database.transaction(grows=True) as connection,
        ):
            staging.add_documents(connection, [(job_id, name)])


@cache
def _opened(url: str) -> Documents:
    return Documents(Database(url))
