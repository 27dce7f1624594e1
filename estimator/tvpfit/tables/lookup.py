"""A column by the heading or the number that a user gave."""

from collections.abc import Callable, Collection

from tvpfit.errors import Path, RequestError, refusal, shorten, suggest
from tvpfit.tables.column import Column
from tvpfit.tables.grid import quoted
from tvpfit.tables.headings import folded, name_and_unit

# From the strictest to the loosest: as written, without its unit, and without case and spaces too.
FORMS: tuple[tuple[Callable[[str], str], Callable[[str], str]], ...] = (
    (str, str),
    (str, lambda heading: name_and_unit(heading)[0]),
    (folded, folded),
    (folded, lambda heading: folded(name_and_unit(heading)[0])),
)


def headings_of(columns: Collection[Column]) -> str:
    shown = [quoted(column.heading) for column in columns][:12]
    return ", ".join(shown) + ", …" * (len(columns) > len(shown))


def several(field: Path, columns: list[Column]) -> RequestError:
    name, first = shorten(str(field[-1])), shorten(columns[0].heading)
    choice = f'''choose one in 'columns', as {{"{name}": "{first}"}}''' if field[0] == "columns" else "give its number"
    together = ", or list those that together give the time" * (field == ("columns", "t"))
    return refusal(field, f"more than one column could be '{name}': {headings_of(columns)}; {choice}{together}.")


def column_called(columns: Collection[Column], field: Path, heading: str | int) -> Column:
    """`field` is where the request names it."""
    for ours, theirs in FORMS:
        wanted = ours(str(heading))
        found = [c for c in columns if wanted and wanted in map(theirs, (c.heading, *c.aliases))]
        if len(found) > 1:
            raise several(field, found)
        if found and isinstance(heading, str):
            return found[0]
    for column in columns:
        if str(heading).removeprefix(f"{column.across} ") in map(
            str, filter(None, (column.number, *column.other_numbers))
        ):
            return column
    hint = suggest(str(heading), (column.heading for column in columns))
    if holder := next((column for column in columns if heading in column.cells[:1_000]), None):
        hint = (
            f"It stands in {quoted(holder.heading)}. For a table on its side, set reading.transposed; for a long "
            "table, reading.names and reading.values."
        )
    raise refusal(field, f"no column has the heading {quoted(str(heading))}. {hint}")
