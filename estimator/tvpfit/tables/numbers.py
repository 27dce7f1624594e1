"""Numbers with either decimal mark. A column's own cells settle which, then the rest of the file, then the user."""

import re
from collections import Counter
from collections.abc import Iterable
from typing import Any

from tvpfit.spec.base import LARGEST
from tvpfit.spec.reading import Reading
from tvpfit.tables.cells import split_limit, split_unit
from tvpfit.tables.column import Column
from tvpfit.tables.grid import Exact, quoted, unsettled
from tvpfit.tables.headings import speaks_of_time


def _pattern(mark: str, group: str) -> re.Pattern[str]:
    # The second form is India's: 12,34,567.
    grouped = rf"[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+|[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}"
    return re.compile(
        rf"(?:[-+] *)?(?:(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eEdD][-+]?\d+)?|(?:{grouped})(?:[{mark}]\d*)?)"
    )


_WRITTEN = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_TO_PYTHON = {".": str.maketrans("dD", "ee", ", '’"), ",": str.maketrans("dD,", "ee.", ". '’")}
_EITHER = re.compile(r"(?:[-+] *)?[1-9]\d{0,2}([.,])\d{3}")
_COUNT = re.compile(r"[-+]?\d{2,3}")
# What loggers and meters write for a gap or an overload.
_SENTINELS = frozenset({-999.0, -999.9, -999.99, -9999.0, -9999.9, -99999.0, 9.9e37, -9.9e37, 9.91e37})
_REMEDY = "Correct it, empty it, or list it in reading.missing."


def _signed(cell: str) -> str:
    """(1.5) and 1.5- are how accountants write -1.5."""
    if cell[-1:] == "-":
        return f"-{cell[:-1]}"
    return f"-{cell[1:-1]}" if cell[:1] == "(" and cell[-1] == ")" else cell


def marks_shown(cells: Iterable[str]) -> Counter[str]:
    """How many cells can be read with one decimal mark only, by mark."""
    shown: Counter[str] = Counter()
    for cell in cells:
        if ("." in cell or "," in cell) and type(cell) is not Exact:
            number = _signed(split_unit(split_limit(cell)[1])[0])
            fitting = [mark for mark, pattern in _WRITTEN.items() if pattern.fullmatch(number)]
            if len(fitting) == 1:
                shown[fitting[0]] += 1
                if shown[fitting[0]] > 200:
                    break
    return shown


def _decimal_mark(column: Column, cells: list[str], file_marks: set[str], delimiter: str | None) -> str:
    if shown := marks_shown(cells):
        return shown.most_common(1)[0][0]
    doubtful = (row for row, cell in enumerate(cells) if type(cell) is not Exact and _EITHER.fullmatch(cell))
    if (row := next(doubtful, None)) is None:
        return "."
    if len(file_marks) == 1:
        return next(iter(file_marks))
    # 987 beside 1,024 suggests a count; a comma between cells suggests a decimal point, a semicolon a decimal comma.
    counts = any(_COUNT.fullmatch(cell) for cell in cells)
    if "." in cells[row]:
        if delimiter == "," or (delimiter != ";" and not counts):
            return "."
    elif delimiter == (";", ",")[counts]:
        return "." if counts else ","
    mark = cells[row][-4]
    raise unsettled(
        "decimal",
        f"{column.at(row)}: {quoted(cells[row])} is ambiguous: {mark!r} may be the decimal mark or a thousands "
        "separator. Set reading.decimal to '.' or ','.",
    )


def _without_unit(column: Column, cells: list[str]) -> list[str]:
    """Cells such as 1.5 mV. Every one has to have the same unit."""
    if "".join([cell[-1:] for cell in cells]).isdigit() or not any(cells):
        return cells
    pairs = [split_unit(cell) for cell in cells]
    unit = Counter(unit for number, unit in pairs if number).most_common(1)[0][0]
    for row, (number, found) in enumerate(pairs):
        if number and found != unit:
            others = f"in {quoted(unit)}" if unit else "bare numbers"
            raise column.bad_cell(row, f"is not like the other cells, which are {others}. {_REMEDY}")
    if unit:
        column.unit = unit
        column.note(f"the unit {quoted(unit)} after each number is left off.")
    signed = [_signed(number) for number, _ in pairs]
    for (number, _), new in zip(pairs, signed, strict=True):
        if new != number and _WRITTEN["."].fullmatch(new.replace(",", "")):
            column.note(f"{quoted(number)} and its like are read as negative.")
            break
    return signed


def _plain_numbers(cells: list[str], mark: str) -> list[float | None] | None:
    """The usual case at speed: nothing but digits, signs, exponents and the mark."""
    if not re.fullmatch(rf"[-+0-9eE{mark}]*", "".join(cells)):
        return None
    try:
        numbers = [float(cell.replace(",", ".")) if cell else None for cell in cells]
    except ValueError:
        return None
    return numbers if max(map(abs, filter(None, numbers)), default=0) <= LARGEST else None


def _each_number(column: Column, cells: list[str], mark: str) -> list[float | None]:
    group = "," if mark == "." else "."
    numbers: list[float | None] = []
    grouped = None
    for row, cell in enumerate(cells):
        if not cell:
            numbers.append(None)
            continue
        if type(cell) is Exact:
            number = float(cell)
        elif _WRITTEN[mark].fullmatch(cell):
            number = float(cell.translate(_TO_PYTHON[mark]))
            grouped = row if group in cell else grouped
        elif _WRITTEN[group].fullmatch(cell):
            problem = f"is no number with the decimal mark {mark!r}. Correct it or set reading.decimal."
            raise column.bad_cell(row, problem)
        else:
            raise column.bad_cell(row, f"is not a number. {_REMEDY}")
        if not -LARGEST <= number <= LARGEST:
            raise column.bad_cell(row, f"is too large. {_REMEDY}")
        numbers.append(number)
    if grouped is not None:
        column.note(f"{group!r} separates thousands, so {quoted(cells[grouped])} is {numbers[grouped]}.")
    return numbers


def read_numbers(
    column: Column, cells: list[str], reading: Reading, file_marks: set[str], delimiter: str | None
) -> list[Any]:
    """Numbers and None, and text such as "<0.01" for a reading beyond a limit."""
    signs = {}
    if not speaks_of_time(column.heading) and re.search("[<>≤≥]", "".join(cells)):
        signs = {row: sign for row, cell in enumerate(cells) if (sign := split_limit(cell)[0])}
        cells = [split_limit(cell)[1] or cell for cell in cells]
    cells = _without_unit(column, cells)
    mark = reading.decimal or _decimal_mark(column, cells, file_marks, delimiter)
    if mark == ",":
        column.note("the comma is the decimal mark.")
    numbers = _plain_numbers(cells, mark) or _each_number(column, cells, mark)
    if missing := {code for code in reading.missing if not isinstance(code, str)}:
        numbers = [None if number in missing else number for number in numbers]
    for code in sorted(_SENTINELS.intersection(numbers)):
        column.note(f"{code:g} is read as a number. If it stands for a gap or an overload, list it in reading.missing.")
    if not signs:
        return numbers
    column.note(f"{quoted(column.cells[min(signs)])} and its like ({len(signs):,}) say only that the value lay beyond.")
    return [
        f"{signs[row]}{value!r}" if row in signs and value is not None else value for row, value in enumerate(numbers)
    ]
