"""Columns that give each run's own constants, such as a subject's weight."""

from collections.abc import Collection, Mapping

from tvpfit.errors import shorten
from tvpfit.model.parser import is_name
from tvpfit.tables.column import Column
from tvpfit.tables.grid import quoted, unsettled
from tvpfit.tables.headings import folded, name_and_unit
from tvpfit.tables.lookup import column_called
from tvpfit.tables.sheet import Heading, Sheet


def constant_columns(sheet: Sheet, given: Mapping[str, Heading], parameters: Collection[str]) -> dict[str, Column]:
    """By the constant's name: as `columns` has `given` it, or as the heading agrees with one of the `parameters`."""
    named = {column: name for name, column in sheet.named(given).items()}
    columns = {}
    for heading in sheet.reading.constants:
        column = column_called(sheet.columns, ("reading", "constants"), heading)
        columns[named.pop(column, "") or _name_for(column, parameters)] = column
    for column, name in named.items():
        raise unsettled("constants", f"'columns' takes '{name}' from {quoted(column.heading)}; list that heading here.")
    return columns


def _name_for(column: Column, parameters: Collection[str]) -> str:
    name = name_and_unit(column.heading)[0]
    alike = [each for each in parameters if folded(each) == folded(name)]
    if name not in parameters and len(alike) == 1:
        return alike[0]
    if not is_name(name):
        remedy = f'''Say which it gives in 'columns', as in {{"weight": "{shorten(column.heading)}"}}.'''
        raise unsettled("constants", f"{quoted(column.heading)} is not the name of a constant. {remedy}")
    return name


def constant_of(sheet: Sheet, name: str, column: Column, rows: list[int]) -> float | None:
    """Its one value in these rows of a run. Empty cells are passed over."""
    if column.kind not in ("numbers", "empty"):
        raise unsettled("constants", f"{quoted(column.heading)} holds no numbers. Code it in numbers, such as 0 and 1.")
    values = sheet.values(column)
    filled = [row for row in rows if values[row] is not None]
    for row in filled:
        if isinstance(values[row], str):
            raise column.bad_cell(row, "is not a plain number. Correct it.")
        if values[row] != values[filled[0]]:
            raise unsettled(
                "constants",
                f"{column.at(row)}: {quoted(column.cells[row])} differs from {quoted(column.cells[filled[0]])} earlier "
                f"in its run. For a value that changes, list '{name}' in model.inputs instead. If these are "
                "different subjects, name their column in reading.runs.",
            )
    return values[filled[0]] if filled else None
