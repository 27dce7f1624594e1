"""Rows that are no readings, though they have a number where the readings stand: doses, alerts and calibrations.

They are not left out unasked, since a dose that is dropped in silence gives a wrong fit too. With `reading.doses`,
`dosing_rows.py` has seen to the doses before.
"""

import json
import re
from collections import Counter
from collections.abc import Collection

from tvpfit.errors import shorten
from tvpfit.tables.cells import as_float
from tvpfit.tables.column import Column
from tvpfit.tables.grid import quoted, unsettled
from tvpfit.tables.headings import folded, name_and_unit, words_of
from tvpfit.tables.sheet import Sheet

# NONMEM's, which are 0 in a row with a reading.
_EVENT_FLAG = re.compile(r"evid|mdv")
_AMOUNT = re.compile(r"amt|amount|dose|bolus")
_KIND_OF_ROW = re.compile(r"(event|record|row|entry|message)(type|kind)")
_NO_READING = re.compile(r"dose|dosing|bolus|alert|alarm|cal|calib|calibration|blank|standard|std|zero|span|error")
# A column of more different words holds remarks.
_MOST_KINDS = 30
_KINDS_SHOWN = 5


def _says_no_reading(cell: str) -> bool:
    """Not so "low dose" and "std 10", which may name an experiment's conditions."""
    words = words_of(cell)
    if len(words) > 1 and any(word == "dose" or word.isdigit() for word in words):
        return False
    return any(map(_NO_READING.fullmatch, words))


def _name(column: Column) -> str:
    return folded(name_and_unit(column.heading)[0])


def _may_mark(column: Column) -> bool:
    return column.kind == "text" or any(sign.fullmatch(_name(column)) for sign in (_EVENT_FLAG, _AMOUNT, _KIND_OF_ROW))


def _other_rows(column: Column, readings: dict[int, object]) -> list[int]:
    """Among the rows of `readings`, those that the column marks as something else."""
    name = _name(column)
    cells = column.cells
    if _EVENT_FLAG.fullmatch(name):
        return [row for row in readings if as_float(cells[row])]
    if _AMOUNT.fullmatch(name) and column.kind == "numbers":
        # A dose may share its row with a true reading. One that does not has 0 in its place.
        doses = [row for row in readings if as_float(cells[row])]
        return doses if all(readings[row] == 0 for row in doses) else []
    is_kind_of_row = _KIND_OF_ROW.fullmatch(name) is not None
    kinds = Counter(cells[row] for row in readings)
    # Under another heading, a word in only some rows is a remark on a reading.
    if len(kinds) > _MOST_KINDS or ("" in kinds and not is_kind_of_row and name not in ("type", "kind")):
        return []
    others = set(filter(_says_no_reading, kinds))
    if is_kind_of_row and kinds and not others:
        others = set(kinds) - {kinds.most_common(1)[0][0]}
    return [row for row in readings if cells[row] in others]


def require_only_readings(sheet: Sheet, measured: list[Column], heeded: Collection[Column]) -> None:
    """The `heeded` columns have been seen to, and so has one that `reading.where` names."""
    markers = [column for column in sheet.columns if column not in (*measured, *heeded) and not column.is_filtered]
    markers = [column for column in markers if column is not sheet.naming and _may_mark(column)]
    if not markers:
        return
    readings: dict[int, object] = {}
    for column in measured:
        readings |= {row: value for row, value in enumerate(sheet.values(column)) if value is not None}
    for column in markers:
        others = _other_rows(column, readings)
        if 0 < len(others) < len(readings):
            rest = sorted(readings.keys() - set(others))
            kept = list(dict.fromkeys(shorten(column.cells[row]) for row in rest))[:_KINDS_SHOWN]
            example = json.dumps({shorten(column.heading): kept if kept[1:] else kept[0]}, ensure_ascii=False)
            first = min(others)
            as_doses = ""
            if _EVENT_FLAG.fullmatch(_name(column)) or _AMOUNT.fullmatch(_name(column)):
                as_doses = 'If they are doses, give their column and its state in reading.doses, as in {"AMT": "gut"}. '
            raise unsettled(
                "where",
                f"{quoted(column.heading)} marks rows that seem to be no readings. {as_doses}Keep the readings with "
                f"reading.where, as in {example}, or list there every kind that counts. The first is "
                f"{column.place} {column.lines[first]}, with {quoted(column.cells[first])}.",
            )
