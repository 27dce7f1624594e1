"""What a microcontroller prints, as a serial monitor or a terminal saves it.

    14:08:50.500 -> T:21.5,RH:40            a stamp, and names with their values
    [14:08:50.500] 21.5 40                  a stamp, and bare values
    time=1500 ms  Temp=21.5 °C              no stamp

Messages such as "Sensor ready" stand between the readings. They are left out, and the notes list them.
"""

import re
from collections import Counter
from typing import NamedTuple

from tvpfit.spec.limits import Limits
from tvpfit.spec.reading import Reading
from tvpfit.tables.cells import Kind, is_comment, kind_of
from tvpfit.tables.dates import DATE
from tvpfit.tables.grid import FILE, Grid, Row, cell_at, hold_size
from tvpfit.tables.headings import is_unit
from tvpfit.tables.text import choose_delimiter, split_line

_STAMP_HEADING = "Timestamp"
_TIME = rf"(?:(?:{DATE})[ T])?\d\d?:\d\d:\d\d(?:[.,]\d+|:\d{{3}})?(?: [AP]M)?(?:Z|[-+]\d\d:\d\d)?"
# Brackets or an arrow mark a monitor's stamp. An unmarked one may also be the first cell of an ordinary table.
_STAMP = re.compile(rf"\[(?P<bracketed>{_TIME})\]:?\s*|(?P<time>{_TIME})(?:(?P<arrow> *->| > )|[\s,;:|-]*(?=\D))\s*")
_NUMBER = r"[-+]?(?:\d+(?:[.,]\d+)?|\.\d+)(?:[eE][-+]?\d+)?"
_NAME = re.compile(r">?([^\W\d][\w ./()\[\]°%#-]{0,40}?) *[:=]\s*")
_VALUE = re.compile(rf"{_TIME}|(?:{DATE})(?![\d.])|{_NUMBER}|-?[^\W\d]\w*|[^\s,;|:=]+")
# A word after a value is its unit, unless a colon shows that it is the next name.
_UNIT = re.compile(r" ?([^\s\d,;|:=.+-][^\s,;|:=]*+)(?! *[:=])")
_FURTHER_VALUE = re.compile(rf" +({_NUMBER})")
_GAP = re.compile(r"[\s,;|]*")
_LINES_SAMPLED = 400
# Room for the thousands of pixels of a spectrometer. A longer line is noise on the wire.
_LONGEST_LINE = 50_000


class _Line(NamedTuple):
    number: int
    stamp: str
    is_marked: bool
    text: str


def _line(number: int, text: str) -> _Line:
    text = text.strip()
    if (match := _STAMP.match(text)) is None:
        return _Line(number, "", False, text)
    is_marked = bool(match["bracketed"] or match["arrow"])
    return _Line(number, match["bracketed"] or match["time"], is_marked, text[match.end() :])


def _unit_at(text: str, position: int) -> tuple[str, int]:
    """The unit that follows a value, if one does, and where the text goes on."""
    match = _UNIT.match(text, position)
    if match is None:
        return "", position
    # Sketches write *C, for want of the sign.
    unit = match[1].replace("*", "°", 1) if match[1].startswith("*") else match[1]
    touches_value = text[position] != " "
    ends_field = re.match(r"$|[,;|\t]|  ", text[match.end() : match.end() + 2]) is not None
    if is_unit(unit) or touches_value or ends_field:
        return unit, match.end()
    return "", position


def _named_values(text: str) -> dict[str, str]:
    """Heading → cell. Empty unless the whole text is names with values, and one of those is a number."""
    cells: dict[str, str] = {}
    position = 0
    if len(text) > _LONGEST_LINE:
        return {}
    if text.startswith('{"') and text.endswith("}"):
        text = text[1:-1].replace('"', "")
    while position < len(text):
        name = _NAME.match(text, position)
        value = name and _VALUE.match(text, name.end())
        if not name or not value:
            return {}
        # One name may have its value in several units, as in "23.0°C 73.4°F".
        while value:
            unit, position = _unit_at(text, value.end())
            heading = f"{name[1]} ({unit})" if unit else name[1]
            if heading in cells:
                return {}
            cells[heading] = value[0].strip()
            value = _FURTHER_VALUE.match(text, position)
        if gap := _GAP.match(text, position):
            position = gap.end()
    if all(kind_of(cell) is Kind.WORDS for cell in cells.values()):
        return {}
    return cells


def _recurring(records: list[dict[str, str]]) -> list[dict[str, str]]:
    """A line whose names all come only once states a setting, and is emptied."""
    counts = Counter(heading for record in records for heading in record)
    return [record if any(counts[heading] > 1 for heading in record) else {} for record in records]


def _with_units_restored(records: list[dict[str, str]]) -> list[dict[str, str]]:
    """A failed reading, such as "T: nan", is often printed with no unit. It belongs with the others of its name."""
    valued = {heading for record in records for heading, cell in record.items() if not cell[:1].isalpha()}
    with_unit = {heading.rpartition(" (")[0]: heading for heading in sorted(valued, reverse=True)}
    return [
        {heading if heading in valued else with_unit.get(heading, heading): cell for heading, cell in record.items()}
        for record in records
    ]


def _grid(headings: Row, rows: dict[int, Row], left_out: list[_Line]) -> Grid:
    grid = Grid(list(rows.values()), list(rows), ["The lines are read as those of a serial monitor."], ",")
    grid.headings = headings
    if left_out:
        messages = Grid([(line.text,) for line in left_out], [line.number for line in left_out])
        listing = messages.listing(range(len(left_out)))
        grid.notes.append(f"Left out {listing} ({messages.excerpt(0)}): messages, or lines that are cut short.")
    return grid


def _named_grid(lines: list[_Line], limits: Limits | None) -> Grid:
    """Lines with one stamp, or with none, make one row until a name comes again."""
    records = _recurring(_with_units_restored([_named_values(line.text) for line in lines]))
    rows: dict[int, dict[str, str]] = {}
    row: dict[str, str] = {}
    left_out = []
    for line, record in zip(lines, records, strict=True):
        if not record:
            left_out.append(line)
            continue
        # The monitor's stamp is kept under a name that no line can have.
        if not row or row[""] != line.stamp or not row.keys().isdisjoint(record):
            row = rows[line.number] = {"": line.stamp}
        row.update(record)
    names = list(dict.fromkeys(name for row in rows.values() for name, cell in row.items() if cell))
    if limits:
        limits.hold("names", len(names), FILE, "give lines with fewer names")
    hold_size(limits, len(rows), len(rows) * len(names))
    cells = {number: tuple(row.get(name, "") for name in names) for number, row in rows.items()}
    return _grid(tuple(name or _STAMP_HEADING for name in names), cells, left_out)


def _bare_grid(lines: list[_Line], limits: Limits | None) -> Grid | None:
    """Lines of the usual width are rows. The last such line of words before them has the headings."""
    delimiter = choose_delimiter([line.text for line in lines])
    hold_size(limits, 0, sum(line.text.count(delimiter) + 2 for line in lines))
    split = [split_line(line.text, delimiter) if len(line.text) <= _LONGEST_LINE else () for line in lines]
    valued = [any(kind_of(cell) is Kind.VALUE for cell in cells) for cells in split]
    widths = Counter(len(cells) for cells, has_value in zip(split, valued, strict=True) if has_value)
    if not widths:
        return None
    width = widths.most_common(1)[0][0]
    starts_with_words = [kind_of(cell_at(cells, 0)) is Kind.WORDS for cells in split]
    if 2 * sum(starts_with_words) < len(lines):
        # Then such a line is a message, as "Error 404" is.
        valued = [has_value and not is_worded for has_value, is_worded in zip(valued, starts_with_words, strict=True)]
    rows: dict[int, Row] = {}
    headings: Row = ()
    left_out = []
    for line, cells, has_value in zip(lines, split, valued, strict=True):
        if len(cells) == width and has_value:
            rows[line.number] = (line.stamp, *cells)
        elif len(cells) == width > 1 and not rows and all(kind_of(cell) is Kind.WORDS for cell in cells):
            headings = cells
        else:
            left_out.append(line)
    grid = _grid((_STAMP_HEADING, *headings), rows, left_out)
    grid.delimiter = delimiter
    return grid


def monitor_grid(text: str, reading: Reading, limits: Limits | None) -> Grid | None:
    """None unless most lines with a digit in them are a monitor's. A stated delimiter or heading means a table."""
    if reading.delimiter or reading.header_line is not None:
        return None
    hold_size(limits, text.count("\n") - text.count("\n\n"), text.count("\n"))
    texts = text.split("\n")
    # Whole stretches, as names may come in turn over several lines. The start may be all preamble, so it is shorter.
    ends = texts[: _LINES_SAMPLED // 2] + texts[_LINES_SAMPLED // 2 :][-_LINES_SAMPLED:]
    sample = [_line(0, each) for each in ends if re.search(r"\d", each) and not is_comment(each)]
    named = sum(map(bool, _recurring([_named_values(line.text) for line in sample])))
    marked = sum(line.is_marked for line in sample)
    # Where only the stamp has digits, the line is a message.
    worded = sum(not re.search(r"\d", line.text) for line in sample)
    is_named = 2 * named > len(sample) - worded and named > 0
    if not is_named and 2 * marked <= len(sample):
        return None
    lines = [line for number, each in enumerate(texts, start=1) if (line := _line(number, each)).text]
    if is_named:
        hold_size(limits, 0, text.count(":") + text.count("="))
        return _named_grid(lines, limits)
    return _bare_grid(lines, limits)
