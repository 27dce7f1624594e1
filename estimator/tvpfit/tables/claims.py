"""Which columns may be the time, going by their headings and the kind of their cells alone."""

from collections.abc import Collection
from enum import IntEnum, auto

from tvpfit.tables.cells import as_float
from tvpfit.tables.column import Column
from tvpfit.tables.headings import counts_time, is_unit, mentions_time, name_and_unit, says_date, says_time
from tvpfit.tables.sheet import Sheet
from tvpfit.tables.time_parts import is_part_of_time


class Claim(IntEnum):
    """From the best to the worst."""

    # The user names it in `columns`.
    STATED = auto()
    IS_CALLED_T = auto()
    # The reader has made it, from a date and a time or from a step that the file states.
    IS_MADE = auto()
    SAYS_TIME = auto()
    SAYS_DATE = auto()
    HOLDS_DATES = auto()
    # Such as "Day".
    COUNTS_TIME = auto()
    # The first column of values, with a unit of time; or with no headings, and in order.
    COMES_FIRST = auto()
    # Such as "Step time" or "Test (s)", but also "Reaction time".
    MENTIONS_TIME = auto()
    # Such as "mm" or "DOY". It is never the time by itself, but may show that another column is not all of it.
    PART = auto()


def is_in_order(column: Column) -> bool:
    """By a first look at its numbers or clock times."""
    numbers = [number for cell in column.cells if (number := as_float(cell.replace(":", ""))) is not None]
    return numbers == sorted(numbers)


def _has_other_unit(column: Column) -> bool:
    return column.kind == "numbers" and is_unit(column.unit) and not column.seconds


def _claim(column: Column, is_first: bool) -> Claim | None:
    heading = column.own_heading or column.heading
    # "t (°C)" is a temperature, but "Time A" is not in amperes.
    if column.kind == "empty" or (_has_other_unit(column) and not (says_time(heading) and len(column.unit) == 1)):
        return None
    if name_and_unit(heading)[0] == "t":
        return Claim.IS_CALLED_T
    if column.is_time:
        return Claim.IS_MADE
    if says_time(heading) or says_time(column.heading):
        return Claim.SAYS_TIME
    if says_date(heading):
        return Claim.SAYS_DATE
    # Under any other heading, words are not taken for times with faults in them.
    if column.kind == "text":
        return None
    if column.kind == "dates":
        return Claim.HOLDS_DATES
    if counts_time(heading) and len(set(column.cells)) > 1:
        return Claim.COUNTS_TIME
    if is_first and (column.seconds or column.kind == "clock"):
        return Claim.COMES_FIRST
    if column.seconds or column.kind == "clock" or mentions_time(heading):
        return Claim.MENTIONS_TIME
    return Claim.PART if is_part_of_time(column) else None


def _last_resort(sheet: Sheet, free: list[Column]) -> Column | None:
    """`T` is as often a temperature, and a first column with no heading may be anything."""
    for column in free:
        if column.kind != "numbers" or _has_other_unit(column):
            continue
        is_capital_t = name_and_unit(column.heading)[0] == "T"
        if is_capital_t and all(other.heading.isupper() for other in sheet.columns):
            return column
        if (is_capital_t or (column is sheet.columns[0] and not sheet.has_headings)) and is_in_order(column):
            return column
    return None


def claims_of(sheet: Sheet, taken: Collection[Column], stated: Column | None = None) -> dict[Column, Claim]:
    """Of the columns that are not `taken`, with the best claim first."""
    free = [column for column in sheet.columns if column not in taken and column is not sheet.naming]
    first = next((column for column in free if column.kind not in ("text", "empty")), None)
    claims = {column: claim for column in free if (claim := _claim(column, column is first))}
    moving = [c for c, claim in claims.items() if claim <= Claim.HOLDS_DATES and len(set(c.cells)) > 1]
    if not moving and (column := _last_resort(sheet, free)):
        claims[column] = Claim.SAYS_TIME if sheet.has_headings else Claim.COMES_FIRST
    if stated:
        claims[stated] = Claim.STATED
    return dict(sorted(claims.items(), key=lambda item: item[1]))
