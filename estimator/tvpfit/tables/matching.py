"""Which column holds which name: as the user says, or where heading and name plainly agree."""

from collections.abc import Callable, Collection, Mapping
from itertools import pairwise

from tvpfit.errors import refusal
from tvpfit.tables.column import Column
from tvpfit.tables.grid import quoted
from tvpfit.tables.headings import counts_time, is_unit, name_and_unit, says_date, says_time
from tvpfit.tables.lookup import FORMS, several
from tvpfit.tables.sheet import Heading, Sheet
from tvpfit.tables.time_parts import is_part_of_time


def _is_sorted(sheet: Sheet, column: Column) -> bool:
    times = [time for time in sheet.values(column) if time is not None]
    return all(before <= after for before, after in pairwise(times))


def _varies(column: Column) -> bool:
    return any(cell != column.cells[0] for cell in column.cells)


def require_whole_times(sheet: Sheet, times: Column, unused: list[Column], naming: Column | None) -> None:
    """Of a column that was taken for the times unasked."""
    values = sheet.values(times)
    runs = naming.cells if naming else [""] * len(values)
    if 4 * (distinct := len(set(zip(runs, values, strict=True)))) < 3 * len(values):
        for part in (column for column in unused if is_part_of_time(column) or says_time(column.heading)):
            if len(set(zip(runs, values, part.cells, strict=True))) >= 1.5 * distinct:
                raise refusal(
                    ("columns", "t"),
                    f"the times in {quoted(times.heading)} come again, and {quoted(part.heading)} seems to be a "
                    "part of them. List all columns that together give the time, or name the one that does.",
                )


def _time_column(sheet: Sheet, free: list[Column]) -> Column | None:
    timely = [c for c in free if c.kind != "empty" and (c.seconds or c.kind != "numbers" or not is_unit(c.unit))]
    valued = [column for column in timely if column.kind != "text"]
    dated = [column for column in valued if column.kind == "dates"]
    for found in (
        [column for column in timely if name_and_unit(column.heading)[0] == "t"],
        [column for column in valued if column.is_time],
        [column for column in timely if says_time(column.heading)],
        [c for c in valued if name_and_unit(c.heading)[0] == "T" and not any(map(_varies, dated))],
        [column for column in timely if says_date(column.heading)],
        dated,
        [column for column in valued if counts_time(column.heading) and _varies(column)],
        [column for column in valued[:1] if column.seconds or column.kind == "clock"],
    ):
        if any(column.cells != found[0].cells for column in found[1:]):
            raise several(("columns", "t"), found)
        if not found:
            continue
        column, name = found[0], name_and_unit(found[0].heading)[0]
        if name != "t" and column.kind in ("numbers", "clock") and not _is_sorted(sheet, column):
            # Then T may be a temperature, and a time one that starts again each day.
            if dated:
                raise several(("columns", "t"), [column, *dated])
            if name == "T" and not all(other.heading.isupper() for other in sheet.columns):
                continue
        return column
    first = sheet.columns[0]
    if not sheet.has_headings and first in valued and _is_sorted(sheet, first):
        return first
    return None


def match(
    sheet: Sheet, names: Collection[str], given: Mapping[str, Heading], reserved: Collection[str] = ()
) -> dict[str, Column]:
    """The column of `t` and of each of `names` that has one. A name that is `given` as None has none.

    A heading that is one of the `reserved` names, such as a constant's, is not taken for another in a different case.
    """
    matched = sheet.named(given)

    def free() -> list[Column]:
        return [column for column in sheet.columns if column not in matched.values()]

    def match_by(ours: Callable[[str], str], theirs: Callable[[str], str]) -> None:
        offered: dict[str, list[Column]] = {}
        for column in free():
            if name_and_unit(column.heading)[0] not in reserved:
                offered.setdefault(theirs(column.heading), []).append(column)
        waiting = [name for name in names if name not in matched and name not in given and ours(name) in offered]
        for name in waiting:
            found = offered[ours(name)]
            if len(found) > 1:
                raise several(("columns", name), found)
            if rivals := [other for other in waiting if other != name and ours(other) == ours(name)]:
                raise refusal(
                    ("columns", name),
                    f"the column {quoted(found[0].heading)} could be '{name}' or '{rivals[0]}'; set 'columns'.",
                )
            matched[name] = found[0]

    for form in FORMS[:2]:
        match_by(*form)
    # Time goes before the loose forms, so that a state called T does not take the column t.
    if "t" not in matched and (times := _time_column(sheet, free())):
        matched["t"] = sheet.as_times(times)
    for form in FORMS[2:]:
        match_by(*form)
    return matched
