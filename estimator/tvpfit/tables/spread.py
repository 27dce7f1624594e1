"""One request spread over many files, or over many columns of a file: the members of a batch."""

from collections.abc import Iterator, Mapping, Sequence
from fnmatch import fnmatchcase
from pathlib import PurePath
from typing import Any, NamedTuple

from tvpfit.errors import RequestError, refusal
from tvpfit.spec.base import validated
from tvpfit.spec.expansion import expanded
from tvpfit.spec.limits import Limits
from tvpfit.tables.cells import is_number
from tvpfit.tables.claims import Claim, claims_of
from tvpfit.tables.column import Column
from tvpfit.tables.conditions import conditions_among
from tvpfit.tables.grid import quoted
from tvpfit.tables.lookup import column_called, headings_of
from tvpfit.tables.matching import match
from tvpfit.tables.observations import File, FileOptions, given_model
from tvpfit.tables.sheet import Sheet

_WILDCARDS = frozenset("*?[")


class Member(NamedTuple):
    name: str
    spec: dict[str, Any]
    file: File
    notes: Sequence[str] = ()


def members_of(spec: Mapping[str, Any], files: Sequence[File], limits: Limits | None = None) -> Iterator[Member]:
    """One for each file; and where `columns` gives a name a list of headings, or "*", one for each of those."""
    columns = spec["columns"] if isinstance(spec.get("columns"), Mapping) else {}
    lists = {name: given for name, given in columns.items() if name != "t" and (given == "*" or type(given) is list)}
    single = dict(spec) | {"columns": {name: given for name, given in columns.items() if name not in lists}}
    for number, file in enumerate(files, 1):
        stem = PurePath(file.name or f"file {number}").stem
        if not lists:
            yield Member(stem, dict(spec), file)
            continue
        try:
            options = validated(FileOptions, single)
            sheet = options.sheet_of(file, limits)
            chosen, notes = _chosen(sheet, single, options, lists)
        except RequestError as error:
            raise error.within(place=f"in {quoted(file.name or '')}, " * (len(files) > 1)) from None
        for headings in zip(*chosen.values(), strict=True):
            own = single | {"columns": single["columns"] | dict(zip(chosen, headings, strict=True))}
            yield Member(f"{stem} " * (len(files) > 1) + headings[0], own, file._replace(sheet=sheet), notes)


def _chosen(
    sheet: Sheet, spec: Mapping[str, Any], options: FileOptions, lists: dict[str, Any]
) -> tuple[dict[str, list[str]], list[str]]:
    """The headings for each name, and notes. A pattern takes the columns of numbers that no other name has."""
    model = expanded(given_model(spec))
    others = [name for name in (*model.equations, *model.outputs, *model.inputs) if name not in lists]
    matched = match(sheet, others, options.columns or {})
    # No clock is a reading; which of them times a column is settled for each job.
    claims = claims_of(sheet, matched.values(), matched.get("t"))
    worst = max(min(claims.values(), default=Claim.HOLDS_DATES), Claim.HOLDS_DATES)
    taken = [*matched.values(), *(column for column, claim in claims.items() if claim <= worst)]
    free = [column for column in sheet.columns if column.kind in ("numbers", "text") and column not in taken]
    chosen = {}
    left_out = []
    for name, given in lists.items():
        columns = [column for item in given for column in _called(sheet, free, name, item)]
        named = [
            column_called(sheet.columns, ("columns", name), item) for item in given if not _is_pattern(sheet, item)
        ]
        conditions = [column.heading for column in conditions_among(columns) if column not in named]
        chosen[name] = list({column.heading: None for column in columns if column.heading not in conditions})
        left_out += conditions
    first = next(iter(chosen))
    for name, headings in chosen.items():
        if not headings:
            raise refusal(("columns", name), "give at least one heading.")
        if len(headings) != len(chosen[first]):
            problem = f"this gives {len(headings):,} columns, and {quoted(first)} {len(chosen[first]):,}"
            raise refusal(("columns", name), f"{problem}; each job takes one of each, so give equally many.")
    note = "{} was taken for a condition and not a well, so it has no job. To fit it, list it by its heading."
    return chosen, [note.format(quoted(heading)) for heading in dict.fromkeys(left_out)]


def _is_pattern(sheet: Sheet, item: str | int) -> bool:
    if isinstance(item, int) or _WILDCARDS.isdisjoint(item):
        return False
    return all(item != each.heading for each in sheet.columns)


def _called(sheet: Sheet, free: list[Column], name: str, item: Any) -> list[Column]:
    if type(item) not in (str, int):
        raise refusal(("columns", name), 'list headings, column numbers, or patterns such as "A*".')
    if not _is_pattern(sheet, item):
        return [column_called(sheet.columns, ("columns", name), item)]
    fitting = [column for column in free if fnmatchcase(column.heading, item)]
    if valued := [place for place, column in enumerate(fitting) if any(map(is_number, column.cells))]:
        # Words among the wells are a well that is out of range, which is refused by name and not left out.
        return fitting[valued[0] : valued[-1] + 1]
    raise refusal(("columns", name), f"no column of numbers fits {quoted(item)}. The file has {headings_of(free)}.")
