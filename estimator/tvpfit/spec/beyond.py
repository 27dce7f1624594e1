"""Cells such as "<0.01", which say only that a value lay beyond a limit, as numbers and the column's `limits`."""

import re
from collections.abc import Mapping
from typing import Any

from pydantic import BaseModel

from tvpfit.errors import refusal
from tvpfit.model.indices import stem_of
from tvpfit.spec.observations import as_columns
from tvpfit.spec.runs import MAIN, place_of

_BEYOND = re.compile(r"([<>])=? ?([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)")
_ENDS = {"<": ("low", 1), ">": ("high", -1)}


def _keys(value: Any) -> dict[str, Any] | None:
    if isinstance(value, BaseModel):
        return value.model_dump(exclude_none=True)
    return dict(value) if isinstance(value, Mapping) else None


def _limits(name: str, columns: dict[str, list[Any]], stated: dict[str, Any]) -> dict[str, Any]:
    """Turns the cells into numbers, in each run's column, and gives the limits that they show."""
    found: dict[str, set[float]] = {}
    for cells in columns.values():
        for row, cell in enumerate(cells):
            if isinstance(cell, str) and (match := _BEYOND.fullmatch(cell)):
                cells[row] = float(match[2])
                found.setdefault(match[1], set()).add(cells[row])
    limits = dict(stated)
    path = ("noise", "observation", name, "limits")
    for sign, values in found.items():
        end, inward = _ENDS[sign]
        inner = inward * max(inward * value for value in values)
        if isinstance(given := limits.setdefault(end, inner), int | float) and inward * given < inward * inner:
            raise refusal((*path, end), f"a cell reads {sign}{inner:.10g}; give that, or leave this out.")
        for run, cells in columns.items() if end not in stated else ():
            for row, cell in enumerate(cells):
                if isinstance(cell, int | float) and inward * cell < inward * inner:
                    raise refusal(
                        place_of(run, "observations", name),
                        f"{cell:.10g} in row {row + 1} lies past the limit in a cell {sign}{inner:.10g}. Correct one, "
                        f'or give its noise "limits": {{"{end}": {inner:.10g}}} to take both as beyond that.',
                    )
    return limits


def with_limits(data: Mapping[str, Any]) -> Mapping[str, Any]:
    """A request's data. Whatever is of the wrong kind is passed on, to be refused with the rest."""
    parts = {MAIN: data} | (_keys(data.get("runs")) or {})
    given = {run: part.get("observations") for run, part in parts.items() if isinstance(part, Mapping)}
    found = {run: as_columns(table, data.get("time_unit")) for run, table in given.items()}
    tables = {run: table for run, table in found.items() if isinstance(table, dict)}
    lists = [(name, cells) for table in tables.values() for name, cells in table.items() if isinstance(cells, list)]
    names = dict.fromkeys(name for name, cells in lists if name != "t" and str in set(map(type, cells)))
    parts |= {run: {**parts[run], "observations": table} for run, table in tables.items()}
    data = {**parts.pop(MAIN)} | ({"runs": parts} if parts else {})
    noise = _keys(data.get("noise", {})) if names else None
    if noise is None or (levels := _keys(noise.get("observation", {}))) is None:
        return data
    for name in names:
        columns = {run: list(table[name]) for run, table in tables.items() if isinstance(table.get(name), list)}
        level = levels.get(name, levels.get(stem_of(str(name)), {}))
        how = {"sd": level} if (keys := _keys(level)) is None else keys
        if (stated := _keys(how.get("limits") or {})) is not None and (limits := _limits(name, columns, stated)):
            levels[name] = how | {"limits": limits}
            for run, cells in columns.items():
                tables[run][name] = cells
    return {**data, "noise": noise | {"observation": levels}}
