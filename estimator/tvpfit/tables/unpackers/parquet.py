"""The one table of a Parquet file."""

from collections.abc import Iterator
from typing import Any

import pyarrow as pa
from pyarrow.parquet import ParquetFile

_ROWS_AT_ONCE = 4_096
_TICKS_PER_SECOND = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}


def _flat(table: Any) -> Any:
    """With a column for each field of a struct."""
    while any(pa.types.is_struct(field.type) for field in table.schema):
        table = table.flatten()
    return table


def _heading(field: Any) -> str:
    if pa.types.is_duration(field.type):
        return f"{field.name} (s)"
    return str(field.name)


def _cells(column: Any) -> list[Any]:
    kind = column.type
    if pa.types.is_duration(kind):
        return list(_in_seconds(column))
    # Python's dates and times have no nanoseconds.
    if pa.types.is_timestamp(kind):
        column = column.cast(pa.timestamp("us", kind.tz), safe=False)
    elif pa.types.is_time64(kind):
        column = column.cast(pa.time64("us"), safe=False)
    # By way of text, a single-precision 0.1 stays 0.1.
    elif pa.types.is_float32(kind) or pa.types.is_decimal(kind):
        column = column.cast(pa.string()).cast(pa.float64())
    return list(column.to_pylist())


def _in_seconds(durations: Any) -> Iterator[float | None]:
    per_second = _TICKS_PER_SECOND[durations.type.unit]
    for ticks in durations.cast(pa.int64()).to_pylist():
        yield None if ticks is None else ticks / per_second


def unpack(content: bytes, wanted: str | None) -> Iterator[dict[str, Any] | list[Any]]:
    file = ParquetFile(pa.BufferReader(content), pre_buffer=False)
    schema = _flat(pa.Table.from_batches([], file.schema_arrow)).schema
    yield {"name": "", "rows": file.metadata.num_rows, "columns": len(schema), "headings": list(map(_heading, schema))}
    for batch in file.iter_batches(_ROWS_AT_ONCE, use_threads=False):
        columns = map(_cells, _flat(pa.Table.from_batches([batch])).columns)
        yield from map(list, zip(*columns, strict=True))
