"""Tables in JSON: columns, records or rows, bare or under a key, and JSON Lines."""

import json
import re
from collections import Counter
from typing import Any

from tvpfit.errors import suggest
from tvpfit.spec.limits import Limits
from tvpfit.spec.reading import Reading
from tvpfit.tables.grid import Grid, as_cell, hold_size, quoted, unreadable, unsettled

# "[Header]" starts many an instrument's preamble, and "[s]" a row of units.
_START = re.compile(r'\s*(\{\s*["}]|\[\s*[\[{\]])')
_GAP = re.compile(r"\s*")


def is_json(text: str, filename: str | None) -> bool:
    return _START.match(text) is not None or (filename or "").lower().endswith((".json", ".jsonl", ".ndjson"))


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(found := dict(pairs)) < len(pairs):
        twice = Counter(key for key, _ in pairs).most_common(1)[0][0]
        raise unreadable(f"the key {quoted(twice)} comes twice in one object; rename or remove one.")
    return found


def _parse(text: str) -> Any:
    decoder = json.JSONDecoder(object_pairs_hook=_object, parse_int=float)
    documents = []
    position = 0
    try:
        while (gap := _GAP.match(text, position)) and gap.end() < len(text):
            document, position = decoder.raw_decode(text, gap.end())
            documents.append(document)
    except json.JSONDecodeError as error:
        raise unreadable(f"line {error.lineno}, column {error.colno}: this is not valid JSON ({error.msg}).") from None
    except RecursionError:
        raise unreadable("the JSON is nested too deeply to be a table.") from None
    return documents[0] if len(documents) == 1 else documents


def _is_flat(values: Any) -> bool:
    return not any(isinstance(value, list | dict) for value in values)


def _flattened(record: dict[str, Any]) -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in record.items():
        flat |= {f"{key}.{name}": part for name, part in value.items()} if isinstance(value, dict) else {key: value}
    return flat


def _grid(headings: list[Any] | None, rows: list[Any]) -> Grid:
    cells = [tuple(map(as_cell, row)) for row in rows]
    lines = [number for number, row in enumerate(cells, start=1) if any(row)]
    names = None if headings is None else tuple(map(as_cell, headings))
    return Grid([row for row in cells if any(row)], lines, place="row", headings=names)


def _from_records(records: list[dict[str, Any]], limits: Limits | None) -> Grid:
    records = [_flattened(record) for record in records]
    keys = list(dict.fromkeys(key for record in records for key in record))
    hold_size(limits, len(records), len(records) * len(keys))
    return _grid(keys, [[record.get(key) for key in keys] for record in records])


def _from_columns(columns: dict[str, list[Any]]) -> Grid:
    first, rows = next((key, len(column)) for key, column in columns.items())
    for key, column in columns.items():
        if len(column) != rows:
            raise unreadable(
                f"{quoted(key)} has {len(column)} cells but {quoted(first)} has {rows}; fill gaps with null."
            )
    return _grid(list(columns), list(zip(*columns.values(), strict=True)))


def _table(data: Any, limits: Limits | None) -> Grid | None:
    """The table that `data` itself is, if it is one."""
    if isinstance(data, list) and data:
        if all(isinstance(row, dict) for row in data):
            return _from_records(data, limits)
        return _grid(None, data) if all(isinstance(row, list) for row in data) else None
    if not isinstance(data, dict):
        return None
    names = data.get("columns")
    rows = data.get("data", data.get("rows"))
    if isinstance(names, list) and isinstance(rows, list) and all(isinstance(row, list) for row in rows):
        for number, row in enumerate(rows, start=1):
            if len(row) != len(names):
                raise unreadable(f"row {number} has {len(row)} cells for {len(names)} columns; fill gaps with null.")
        index = data.get("index")
        if isinstance(index, list) and len(index) == len(rows):
            return _grid(["index", *names], [[label, *row] for label, row in zip(index, rows, strict=True)])
        return _grid(names, rows)
    columns = {key: value for key, value in data.items() if isinstance(value, list) and value and _is_flat(value)}
    if len(columns) > 1:
        return _from_columns(columns)
    parts = list(data.values())
    if len(parts) > 1 and all(isinstance(part, dict) and part and _is_flat(part.values()) for part in parts):
        if all(key.isdigit() for key in data):
            return _from_records(parts, limits)
        # As pandas writes by default: column → row label → cell.
        if all(part.keys() == parts[0].keys() for part in parts):
            return _from_columns({"index": list(parts[0])} | {k: [v[i] for i in parts[0]] for k, v in data.items()})
    return None


def _tables(data: Any, limits: Limits | None, depth: int = 3) -> dict[str, Grid]:
    """The tables in `data`, by the keys that lead to them."""
    if (grid := _table(data, limits)) is not None:
        return {"": grid}
    if not depth or not isinstance(data, dict):
        return {}
    return {
        f"{key}.{inner}".removesuffix("."): found
        for key, part in data.items()
        for inner, found in _tables(part, limits, depth - 1).items()
    }


def json_grid(text: str, reading: Reading, limits: Limits | None) -> Grid:
    hold_size(limits, 0, sum(map(text.count, ",[{")))
    tables = _tables(data := _parse(text), limits)
    if isinstance(data, dict) and data and all(column == [] for column in data.values()):
        raise unreadable("the file has headings but no rows. Was it saved before the run?")
    if not tables:
        raise unreadable('the JSON holds no table. Give columns, {"t": [0, 1], "x": [2, 3]}, or a list of records.')
    key = reading.sheet if reading.sheet is not None else next(iter(tables)) if len(tables) == 1 else None
    if key is None or key not in tables:
        raise unsettled("sheet", f"name the key that holds the table in reading.sheet. {suggest(key or '', tables)}")
    if key:
        tables[key].notes.append(f"The table is under the key {quoted(key)}.")
    return tables[key]
