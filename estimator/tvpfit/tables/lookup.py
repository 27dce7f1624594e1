"""A column by the heading or the number that a user gave."""

import re
from collections.abc import Callable, Collection
from typing import NamedTuple

from tvpfit.errors import Path, RequestError, refusal, shorten, suggest
from tvpfit.tables.column import Column
from tvpfit.tables.grid import quoted
from tvpfit.tables.headings import folded, name_and_unit

_HEADINGS_SHOWN = 12
_INDEX = re.compile(r"(\w+)(\[-?\d+(?:,-?\d+)*\])(.*)")


class Form(NamedTuple):
    """A way to compare a name with a heading."""

    of_name: Callable[[str], str]
    of_heading: Callable[[str], str]


def _without_unit(heading: str) -> str:
    return name_and_unit(heading)[0]


def _element_without_unit(heading: str) -> str:
    """`T[2]` of `T[2] (K)`, where the index would otherwise pass for a unit."""
    match = _INDEX.fullmatch(heading)
    if match and _without_unit(match[1] + match[3]) == match[1]:
        return match[1] + match[2]
    return heading


# As written, and without the unit; then both again without case and spaces.
STRICT_FORMS = (Form(str, str), Form(str, _element_without_unit), Form(str, _without_unit))
LOOSE_FORMS = (Form(folded, folded), Form(folded, lambda heading: folded(_without_unit(heading))))


def headings_of(columns: Collection[Column]) -> str:
    shown = [quoted(column.heading) for column in columns][:_HEADINGS_SHOWN]
    if len(columns) > len(shown):
        shown.append("…")
    return ", ".join(shown)


def several(field: Path, columns: list[Column]) -> RequestError:
    name = shorten(str(field[-1]))
    remedy = "give its number"
    if field[0] == "columns":
        remedy = f'''choose one in 'columns', as {{"{name}": "{shorten(columns[0].heading)}"}}'''
    return refusal(field, f"more than one column could be '{name}': {headings_of(columns)}; {remedy}.")


def _headed(columns: Collection[Column], heading: str) -> list[Column]:
    """Those that fit in the strictest form that any does. A column's full heading goes before its other names."""
    if exact := [column for column in columns if column.heading == heading]:
        return exact
    for form in (*STRICT_FORMS, *LOOSE_FORMS):
        wanted = form.of_name(heading)
        if found := [column for column in columns if wanted and wanted in map(form.of_heading, column.headings)]:
            return found
    return []


def column_called(columns: Collection[Column], field: Path, heading: str | int) -> Column:
    """`field` is where the request names it."""
    if isinstance(heading, str) and (found := _headed(columns, heading)):
        if len(found) > 1:
            raise several(field, found)
        return found[0]
    for column in columns:
        numbers = [str(number) for number in (column.number, *column.other_numbers) if number]
        if str(heading).removeprefix(f"{column.across} ") in numbers:
            return column
    hint = suggest(str(heading), (column.heading for column in columns))
    if holder := next((column for column in columns if heading in column.cells[:1_000]), None):
        hint = (
            f"It stands in {quoted(holder.heading)}. For a table on its side, set reading.transposed; for a long "
            "table, reading.names and reading.values."
        )
    raise refusal(field, f"no column has the heading {quoted(str(heading))}. {hint}")
