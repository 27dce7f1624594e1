"""Which column holds which name: as the user says, or where heading and name plainly agree."""

from collections.abc import Collection, Mapping

from tvpfit.errors import refusal
from tvpfit.tables.claims import Claim, claims_of
from tvpfit.tables.column import Column
from tvpfit.tables.grid import quoted
from tvpfit.tables.headings import name_and_unit
from tvpfit.tables.lookup import LOOSE_FORMS, STRICT_FORMS, Form, several
from tvpfit.tables.sheet import Heading, Sheet


def _matches(names: list[str], columns: list[Column], form: Form) -> dict[str, Column]:
    offered: dict[str, list[Column]] = {}
    for column in columns:
        for heading in {form.of_heading(heading) for heading in (column.heading, column.own_heading) if heading}:
            offered.setdefault(heading, []).append(column)
    waiting = [name for name in names if form.of_name(name) in offered]
    matched = {}
    for name in waiting:
        found = offered[form.of_name(name)]
        if len(found) > 1:
            raise several(("columns", name), found)
        if rivals := [other for other in waiting if other != name and form.of_name(other) == form.of_name(name)]:
            problem = f"the column {quoted(found[0].heading)} could be '{name}' or '{rivals[0]}'; set 'columns'."
            raise refusal(("columns", name), problem)
        matched[name] = found[0]
    return matched


def match(
    sheet: Sheet, names: Collection[str], given: Mapping[str, Heading], reserved: Collection[str] = ()
) -> dict[str, Column]:
    """The column of each of `names` that has one, and of `t` if it is `given`. A name given as None has none.

    A heading that is one of the `reserved` names, such as a constant's, is not taken for another in a different case.
    """
    matched = sheet.named(given)
    offered = [column for column in sheet.columns if name_and_unit(column.heading)[0] not in reserved]

    def match_by(form: Form) -> None:
        waiting = [name for name in names if name not in matched and name not in given]
        free = [column for column in offered if column not in matched.values()]
        matched.update(_matches(waiting, free, form))

    for form in STRICT_FORMS:
        match_by(form)
    if "t" not in matched:
        # The likeliest time is kept from the loose forms, so that a state called T does not take the column t.
        for column, claim in list(claims_of(sheet, matched.values()).items())[:1]:
            if claim < Claim.MENTIONS_TIME and column in offered:
                offered.remove(column)
    for form in LOOSE_FORMS:
        match_by(form)
    return matched
