"""The tables in a MATLAB file, up to version 7.

Such a file holds variables, not tables. Arrays of one length that lie side by side, at the top or in a struct, are
taken as the columns of a table. SciPy gives objects and function handles as inert records, which are passed over.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from io import BytesIO
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.io import loadmat

# As in B0005.cycle(3).data.Voltage, with room to spare.
_DEEPEST = 6

Variables = dict[str, Any]


@dataclass
class _Table:
    # The way to its struct, such as "run.data"; empty at the top.
    path: str
    rows: int
    # Each is a vector, or a matrix with a row for each of the table's.
    arrays: dict[str, NDArray[Any]]


def _is_single(value: Any) -> bool:
    return isinstance(value, str | int | float | np.generic) or (type(value) is np.ndarray and value.size == 0)


def _plain(value: Any) -> Any:
    """A struct as a dict. An array of structs or of cells as a list, or as columns if it holds single values."""
    if hasattr(value, "_fieldnames"):
        return {name: getattr(value, name) for name in value._fieldnames}
    if type(value) is not np.ndarray or value.dtype != object or all(map(_is_single, value.flat)):
        return value
    items = [_plain(item) for item in value.flat]
    if all(isinstance(item, dict) and all(map(_is_single, item.values())) for item in items):
        return {name: np.fromiter((item[name] for item in items), object) for name in items[0]}
    return items


def _is_array(value: Any) -> bool:
    return type(value) is np.ndarray and value.ndim in (1, 2) and value.size > 1 and value.dtype.kind in "biufcUO"


def _side_by_side(path: str, arrays: Variables) -> dict[int, _Table]:
    """By their number of rows. A matrix lies along the vectors beside it, and else along its longer side."""
    lengths = {len(array) for array in arrays.values() if array.ndim == 1}
    tables: dict[int, _Table] = {}
    for name, array in arrays.items():
        rows = next((length for length in array.shape if length in lengths), max(array.shape))
        if len(array) != rows:
            array = array.T
        tables.setdefault(rows, _Table(path, rows, {})).arrays[name] = array
    return tables


def _structs(variables: Variables) -> Iterator[tuple[str, Variables]]:
    for name, value in variables.items():
        if isinstance(value, dict):
            yield name, value
        elif isinstance(value, list):
            for number, item in enumerate(value, start=1):
                yield f"{name}({number})", item if isinstance(item, dict) else {name: item}


def _tables(path: str, variables: Variables, depth: int) -> list[_Table]:
    variables = {name: _plain(value) for name, value in variables.items()}
    own = _side_by_side(path, {name: value for name, value in variables.items() if _is_array(value)})
    tables = list(own.values())
    if depth == _DEEPEST:
        return tables
    for name, struct in _structs(variables):
        for inner in _tables(f"{path}.{name}".lstrip("."), struct, depth + 1):
            outer = own.get(inner.rows)
            if outer and outer.arrays.keys().isdisjoint(inner.arrays):
                # As Simulink keeps `time` beside `signals.values`.
                way = inner.path.removeprefix(path).lstrip(".")
                outer.arrays |= {f"{way}.{field}": array for field, array in inner.arrays.items()}
            else:
                tables.append(inner)
    return tables


def _named(tables: list[_Table]) -> dict[str, _Table]:
    """By their struct; or by their first array, at the top and where a struct holds several."""
    sharing: dict[str, list[_Table]] = {}
    for table in tables:
        sharing.setdefault(table.path, []).append(table)
    named = {}
    for table in tables:
        if table.path and len(sharing[table.path]) == 1:
            named[table.path] = table
        else:
            named[f"{table.path}.{next(iter(table.arrays))}".lstrip(".")] = table
    return named


def _headings(table: _Table) -> list[str] | None:
    """A matrix that stands alone has none, like a file of bare numbers."""
    headings = []
    for name, array in table.arrays.items():
        if array.ndim == 1:
            headings.append(name)
        elif len(table.arrays) == 1:
            return None
        else:
            headings += [f"{name}_{number + 1}" for number in range(array.shape[1])]
    return headings


def _cell(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        # The empty matrix, which stands for a gap.
        return None
    if isinstance(value, np.float32):
        # By way of text, a single-precision 0.1 stays 0.1.
        return float(str(value))
    if isinstance(value, np.generic):
        return value.item()
    return value


def unpack(content: bytes, wanted: str | None) -> Iterator[dict[str, Any] | list[Any]]:
    # SciPy takes an open file, though its stubs list only paths.
    file: Any = BytesIO(content)
    loaded = loadmat(file, squeeze_me=True, struct_as_record=False)
    variables = {name: value for name, value in loaded.items() if not name.startswith("__")}
    for name, table in _named(_tables("", variables, 0)).items():
        if wanted not in (None, name):
            yield {"name": name, "rows": 0, "columns": 0}
            continue
        matrices = [array.reshape(table.rows, -1) for array in table.arrays.values()]
        width = sum(matrix.shape[1] for matrix in matrices)
        yield {"name": name, "rows": table.rows, "columns": width, "headings": _headings(table)}
        for row in range(table.rows):
            yield [_cell(value) for matrix in matrices for value in matrix[row]]
