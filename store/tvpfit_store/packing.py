"""A document as pieces of bounded size, with its long arrays as doubles, and back to the very same JSON.

A piece is a run of records, each a header and its bytes. A record is JSON text, or numbers of an array without the
array's own brackets. So a piece is turned into JSON alone, and no step holds the interpreter's lock for long.
"""

import secrets
import struct
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from enum import IntEnum
from itertools import chain
from typing import Any, TypeVar

import numpy as np
from pydantic import BaseModel, ValidationError
from pydantic_core import to_json

from tvpfit_store.troubles import DocumentDamaged

# Small enough for many stalled downloads to hold one each, and large enough for most documents to be a single one.
PIECE_BYTES = 256 * 1024
# Shorter arrays stay text, so that the documents of a small job are sent as they are stored.
_LONG_ARRAY = 512
# The kind of record, the numbers in a row of a matrix (0 for a plain list), and the bytes that follow.
_HEADER = struct.Struct("<BII")
_DOUBLE = np.dtype("<f8")
# Told by their type, as asking pydantic whether each is a model would take longer than writing the JSON.
_SCALARS = frozenset({float, int, bool, str})

Model = TypeVar("Model", bound=BaseModel)


class _Record(IntEnum):
    TEXT = 0
    NUMBERS = 1
    MORE_NUMBERS = 2


def _with_arrays(value: Any, swap: Callable[[list[Any]], list[Any]]) -> Any:
    """A copy with each list or matrix of numbers swapped, in the order of the JSON. Unchanged parts are shared."""
    if type(value) is dict:
        changes = {}
        for key, part in value.items():
            if part and type(part) not in _SCALARS:
                swapped = _with_arrays(part, swap)
                if swapped is not part:
                    changes[key] = swapped
        return value | changes if changes else value
    if type(value) is list and value:
        of_models = type(value[0]) not in _SCALARS and isinstance(value[0], BaseModel)
        return [_with_arrays(part, swap) for part in value] if of_models else swap(value)
    if isinstance(value, BaseModel):
        fields = _with_arrays(vars(value), swap)
        return value if fields is vars(value) else value.model_copy(update=fields)
    return value


def _width(array: list[Any]) -> int:
    return len(array[0]) if type(array[0]) is list else 0


def _is_long(array: list[Any]) -> bool:
    """Only what comes back as it was: floats alone, in rows of one length."""
    width = _width(array)
    if len(array) * (width or 1) < _LONG_ARRAY:
        return False
    rows = array if width else [array]
    return all(type(row) is list and len(row) == len(rows[0]) and set(map(type, row)) == {float} for row in rows)


def _new_mark() -> float:
    """Stands in for an array while pydantic reads or writes the rest. It is drawn, so no user's text holds it."""
    return 1 + secrets.randbits(52) / 2**52


def _record(kind: _Record, width: int, content: bytes) -> bytes:
    return _HEADER.pack(kind, width, len(content)) + content


def _text_records(text: bytes) -> Iterator[bytes]:
    return (_record(_Record.TEXT, 0, part) for part in cut(text, PIECE_BYTES - _HEADER.size))


def _number_records(array: list[Any]) -> Iterator[bytes]:
    width = _width(array)
    step = max((PIECE_BYTES - _HEADER.size) // (_DOUBLE.itemsize * (width or 1)), 1)
    for start in range(0, len(array), step):
        content = np.array(array[start : start + step], _DOUBLE).tobytes()
        yield _record(_Record.MORE_NUMBERS if start else _Record.NUMBERS, width, content)


def _gathered(records: Iterable[bytes]) -> Iterator[bytes]:
    piece = bytearray()
    for record in records:
        if piece and len(piece) + len(record) > PIECE_BYTES:
            yield bytes(piece)
            piece.clear()
        piece += record
    yield bytes(piece)


def cut(content: bytes, size: int = PIECE_BYTES) -> Iterator[bytes]:
    return (content[start : start + size] for start in range(0, len(content) or 1, size))


def pack(document: BaseModel) -> bytes | Iterator[bytes]:
    """Its pieces; or plain JSON, where it has no long array."""
    arrays: list[list[Any]] = []
    mark = _new_mark()

    def set_aside(array: list[Any]) -> list[Any]:
        if not _is_long(array):
            return array
        arrays.append(array)
        return [mark]

    text = to_json(_with_arrays(document, set_aside))
    if not arrays:
        return text
    first, *between = text.split(to_json(mark))

    def records() -> Iterator[bytes]:
        yield from _text_records(first)
        for array, text_after in zip(arrays, between, strict=True):
            yield from _number_records(array)
            yield from _text_records(text_after)

    return _gathered(records())


def _numbers(content: bytes, width: int) -> list[Any]:
    if not content or len(content) % (_DOUBLE.itemsize * (width or 1)):
        raise DocumentDamaged("a record of numbers is empty, or ends within a row")
    numbers: list[Any] = np.frombuffer(content, _DOUBLE).reshape((-1, width) if width else -1).tolist()
    return numbers


def _records(piece: bytes) -> Iterator[tuple[int, Any]]:
    """The kind of each, and its text or its list."""
    start = 0
    while start < len(piece):
        if start + _HEADER.size > len(piece):
            raise DocumentDamaged("a piece ends within a header")
        kind, width, size = _HEADER.unpack_from(piece, start)
        start += _HEADER.size + size
        if start > len(piece) or kind > max(_Record):
            raise DocumentDamaged("a record is cut short, or of no known kind")
        content = piece[start - size : start]
        yield kind, content if kind == _Record.TEXT else _numbers(content, width)


def json_of(piece: bytes) -> bytes:
    """This piece's stretch of the document's JSON."""
    texts = []
    for kind, content in _records(piece):
        if kind == _Record.TEXT:
            texts.append(content)
            continue
        if kind == _Record.MORE_NUMBERS:
            texts.append(b",")
        # The array's own brackets are in the text around it.
        texts.append(to_json(content)[1:-1])
    return b"".join(texts)


def from_text(model: type[Model], text: bytes) -> Model:
    try:
        return model.model_validate_json(text)
    except ValidationError as error:
        raise DocumentDamaged(f"a stored {model.__name__} cannot be read: {error.errors()[0]['msg']}") from error


def unpack(model: type[Model], pieces: Iterable[bytes]) -> Model:
    """The document, without writing its arrays as text and parsing them."""
    texts: list[bytes] = []
    arrays: list[list[Any]] = []
    mark = _new_mark()
    previous: int = _Record.TEXT
    for kind, content in chain.from_iterable(map(_records, pieces)):
        if kind == _Record.NUMBERS:
            texts.append(to_json([mark] if _width(content) else mark))
            arrays.append(content)
        elif kind == _Record.TEXT:
            texts.append(content)
        elif previous != _Record.TEXT and _width(content) == _width(arrays[-1]):
            arrays[-1] += content
        else:
            raise DocumentDamaged("a record goes on with an array that is not there")
        previous = kind
    waiting = deque(arrays)

    def put_back(array: list[Any]) -> list[Any]:
        return waiting.popleft() if array in ([mark], [[mark]]) else array

    document: Model = _with_arrays(from_text(model, b"".join(texts)), put_back)
    if waiting:
        raise DocumentDamaged("an array has no place in its document")
    return document
