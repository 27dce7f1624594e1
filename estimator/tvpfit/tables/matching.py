"""Which column holds which name: as the user says, or where heading and name plainly agree."""

from collections.abc import Callable, Collection, Mapping
from itertools import pairwise

from tvpfit.errors import RequestError, refusal, shorten, suggest
from tvpfit.tables.column import Column
from tvpfit.tables.grid import quoted
from tvpfit.tables.headings import folded, is_unit, name_and_unit, says_date, says_time, seconds_in
from tvpfit.tables.sheet import Sheet

# From the strictest to the loosest: as written, without its unit, and without case and spaces too.
_FORMS: tuple[tuple[Callable[[str], str], Callable[[str], str]], ...] = (
    (str, str),
    (str, lambda heading: name_and_unit(heading)[0]),
    (folded, folded),
    (folded, lambda heading: folded(name_and_unit(heading)[0])),
)


def headings_of(columns: Collection[Column]) -> str:
    shown = [quoted(column.heading) for column in columns][:12]
    return ", ".join(shown) + ", …" * (len(columns) > len(shown))


def _several(name: str, columns: list[Column]) -> RequestError:
    choice = f'choose one in \'columns\', as {{"{shorten(name)}": "{shorten(columns[0].heading)}"}}'
    return refusal(
        ("columns", name), f"more than one column could be '{shorten(name)}': {headings_of(columns)}; {choice}."
    )


def column_called(sheet: Sheet, name: str, heading: str | int) -> Column:
    """The column that the user gave for `name`, by heading or by number."""
    for ours, theirs in _FORMS:
        wanted = ours(str(heading))
        found = [c for c in sheet.columns if wanted and wanted in map(theirs, (c.heading, *c.aliases))]
        if len(found) > 1:
            raise _several(name, found)
        if found and isinstance(heading, str):
            return found[0]
    for column in sheet.columns:
        if column.number and str(heading) in (str(column.number), f"column {column.number}"):
            return column
    hint = suggest(str(heading), (column.heading for column in sheet.columns))
    raise refusal(("columns", name), f"no column has the heading {quoted(str(heading))}. {hint}")


def _is_sorted(sheet: Sheet, column: Column) -> bool:
    times = [time for time in sheet.values(column) if time is not None]
    return all(before <= after for before, after in pairwise(times))


def _counts_time(column: Column) -> bool:
    """Headed "Day" or "minutes", say."""
    name = name_and_unit(column.heading)[0].casefold()
    return (len(name) > 2 and seconds_in(name) is not None) or name in ("month", "months")


def _time_column(sheet: Sheet, free: list[Column]) -> Column | None:
    timely = [c for c in free if c.kind != "empty" and (c.seconds or c.kind != "numbers" or not is_unit(c.unit))]
    valued = [column for column in timely if column.kind != "text"]
    dated = [column for column in valued if column.kind == "dates"]
    for found in (
        [column for column in timely if name_and_unit(column.heading)[0] == "t"],
        [column for column in valued if column.is_time],
        [column for column in timely if says_time(column.heading)],
        [column for column in valued if name_and_unit(column.heading)[0] == "T"],
        [column for column in timely if says_date(column.heading)],
        dated,
        [column for column in valued if _counts_time(column)],
        [column for column in valued[:1] if column.seconds or column.kind == "clock"],
    ):
        if any(column.cells != found[0].cells for column in found[1:]):
            raise _several("t", found)
        if not found:
            continue
        column, name = found[0], name_and_unit(found[0].heading)[0]
        if name != "t" and column.kind in ("numbers", "clock") and not _is_sorted(sheet, column):
            # Then T may be a temperature, and a time one that starts again each day.
            if dated:
                raise _several("t", [column, *dated])
            if name == "T" and not all(other.heading.isupper() for other in sheet.columns):
                continue
        return column
    first = sheet.columns[0]
    if not sheet.has_headings and first in valued and _is_sorted(sheet, first):
        return first
    return None


def match(
    sheet: Sheet, names: Collection[str], given: Mapping[str, str | int | None], reserved: Collection[str] = ()
) -> dict[str, Column]:
    """The column of `t` and of each of `names` that has one. A name that is `given` as None has none.

    A heading that is one of the `reserved` names, such as a constant's, is not taken for another in a different case.
    """
    matched = {name: column_called(sheet, name, heading) for name, heading in given.items() if heading is not None}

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
                raise _several(name, found)
            if rivals := [other for other in waiting if other != name and ours(other) == ours(name)]:
                raise refusal(
                    ("columns", name),
                    f"the column {quoted(found[0].heading)} could be '{name}' or '{rivals[0]}'; set 'columns'.",
                )
            matched[name] = found[0]

    for form in _FORMS[:2]:
        match_by(*form)
    # Time goes before the loose forms, so that a state called T does not take the column t.
    if "t" not in matched and (times := _time_column(sheet, free())):
        matched["t"] = times
    for form in _FORMS[2:]:
        match_by(*form)
    return matched
