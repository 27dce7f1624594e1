"""Bytes to text, and text to rows: the encoding, the line ends and the delimiter."""

import codecs
import csv
import re
from collections.abc import Iterator

from tvpfit.spec.limits import Limits
from tvpfit.spec.reading import Reading
from tvpfit.tables.cells import Kind, is_comment, kind_of
from tvpfit.tables.grid import Grid, Row, hold_size, quoted, unreadable, unsettled
from tvpfit.tables.spaced import split_spaced

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CP1252 = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
# In order of preference where they do equally well.
_DELIMITERS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", " ": "spaces"}
_SAMPLE = 150


def _marked_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows by the zero beside every digit.
    even = content[0:2000:2].count(0)
    odd = content[1:2000:2].count(0)
    if abs(even - odd) > len(content[:2000]) / 3:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def decode(content: bytes, reading: Reading) -> tuple[str, list[str]]:
    """The text with plain line ends, and a note if its encoding was a guess."""
    notes = []
    encoding = reading.encoding or _marked_encoding(content)
    try:
        text = content.decode(encoding or "utf-8")
    except (UnicodeError, LookupError):
        if encoding:
            problem = f"the file is not whole text in {quoted(encoding)}. Set reading.encoding, or save it as UTF-8."
            raise unsettled("encoding", problem) from None
        text = content.decode("utf-8", "surrogateescape").translate(_CP1252)
        notes.append("The file is not UTF-8, and is read as cp1252. If its headings look wrong, set reading.encoding.")
    for old, new in (("\ufeff", ""), ("\x1a", ""), ("\r\r\n", "\n"), ("\r\n", "\n"), ("\r", "\n")):
        text = text.replace(old, new)
    return text, notes


def split_line(line: str, delimiter: str) -> Row:
    if delimiter == " ":
        return split_spaced(line)
    return tuple(map(str.strip, next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])))


def _score(sample: list[str], delimiter: str) -> tuple[int, int]:
    """The digits that come out in cells that are values: in lines with several such cells, and in any."""
    several = alone = 0
    for line in sample:
        cells = split_line(line, delimiter)
        kinds = [kind_of(cell) for cell in cells]
        values = [cell for cell, kind in zip(cells, kinds, strict=True) if kind is Kind.VALUE]
        words = " ".join(cell for cell, kind in zip(cells, kinds, strict=True) if kind is Kind.WORDS)
        if len(cells) < 2 or (delimiter == " " and re.search(r'[\d"][,;|]|[,;|][\d"]', words)):
            continue
        digits = sum(sign.isdigit() for cell in values for sign in cell)
        several += digits * (len(values) > 1 or not cells[0])
        alone += digits
    return several, alone


def choose_delimiter(lines: list[str]) -> str:
    """The delimiter under which most of the digits make sense.

    General sniffers judge by the look of the first lines, and are misled by preambles and decimal commas.
    """
    filled = [line for line in lines if line]
    spread = [line[:2000] for line in filled[:: len(filled) // _SAMPLE + 1] + filled[-5:]]
    sample = [line for line in spread if not is_comment(line)]
    scores = {delimiter: _score(sample, delimiter) for delimiter in _DELIMITERS}
    if not any(alone for _, alone in scores.values()):
        scores = {delimiter: _score(spread, delimiter) for delimiter in _DELIMITERS}
    if not any(alone for _, alone in scores.values()):
        return max("\t;,|", key="".join(spread).count)
    # Spaces also part the words of a date or a label, which tabs rightly keep together.
    glued = any(re.search(r"(^|\t) *[-+.,\deE]*\d ++[-+.,\deE ]*\d *+(\t|$)", line) for line in sample)
    if not scores[" "][0] or 2 * scores["\t"][0] > scores[" "][0] or (scores["\t"][0] and not glued):
        del scores[" "]
    return max(scores, key=scores.__getitem__)


def _records(lines: list[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Each record with its first line. A quoted cell may span lines, but a stray quote must not swallow rows."""
    # The extra line shows up inside a quote that is never closed.
    reader = csv.reader((f"{line}\n" for line in [*lines, ""]), delimiter=delimiter, skipinitialspace=True)
    start = 1
    try:
        for cells in reader:
            if reader.line_num > start and (reader.line_num > len(lines) or _swallows_rows(cells, delimiter)):
                raise csv.Error
            yield start, cells
            start = reader.line_num + 1
    except csv.Error:
        problem = "a quotation mark opens a cell that runs on over later rows, or a cell is too long. Correct it."
        raise unreadable(f"line {start}: {problem}") from None


def _swallows_rows(cells: list[str], delimiter: str) -> bool:
    return any(
        cell.count(delimiter) >= len(cells) - 1
        and any(kind_of(piece.strip()) is Kind.VALUE for piece in re.split(rf"[\n{re.escape(delimiter)}]", cell))
        for cell in cells
        if "\n" in cell and delimiter in cell
    )


def text_grid(text: str, reading: Reading, limits: Limits | None) -> Grid:
    # Empty lines between the rows are common enough not to count against the limit.
    hold_size(limits, text.count("\n") - text.count("\n\n"), text.count("\n"))
    lines = text.split("\n")
    if stated := re.fullmatch(r'(?i)"?sep=([^"])"?[,;\t]*', lines[0]):
        lines[0] = ""
    delimiter = reading.delimiter or (stated[1] if stated else choose_delimiter(lines))
    cells = text.count(delimiter) if delimiter != " " else sum(1 for _ in re.finditer(r"\S+", text))
    hold_size(limits, 0, cells + len(lines))
    grid = Grid([], [], [f"Cells are separated by {_DELIMITERS.get(delimiter, repr(delimiter))}."], delimiter)
    if delimiter == " ":
        grid.texts = []
        for number, line in enumerate(lines, start=1):
            if any(row := split_spaced(line)):
                grid.rows.append(row)
                grid.lines.append(number)
                grid.texts.append(line)
    else:
        for number, record in _records(lines, delimiter):
            if any(row := tuple(map(str.strip, record))):
                grid.rows.append(row)
                grid.lines.append(number)
    # R numbers its rows in quotes, and gives that column no heading.
    if len(grid.rows) > 1 and lines[1].startswith('"1"') and len(grid.rows[1]) == len(grid.rows[0]) + 1:
        grid.rows[0] = ("", *grid.rows[0])
    return grid
