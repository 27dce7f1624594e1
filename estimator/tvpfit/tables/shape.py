"""What a file's rows of data look like, and by that what any other row is."""

from collections import Counter

from tvpfit.tables import spaced
from tvpfit.tables.cells import Kind, is_comment, is_number, kind_of
from tvpfit.tables.grid import Grid, Row, cell_at, unreadable
from tvpfit.tables.headings import is_unit_or_remark, speaks_of_time

_SAMPLE = 300


class Shape:
    """What a row of data looks like, learnt from rows spread over `span`."""

    def __init__(self, grid: Grid, span: range) -> None:
        self.grid = grid
        self._valued: list[bool | None] = [None] * len(grid.rows)
        spread = [*span[:: len(span) // _SAMPLE + 1], *span[-3:]]
        self.comments = True
        looks = self._looks(spread)
        if not looks:
            # Then the signs that start each row belong to its label, as in "#12".
            self.comments = False
            looks = self._looks(spread)
        if not looks:
            raise unreadable("the file has no rows of numbers. Give a table with one row for each time.")
        # Settings above a table read "name, value", and may outnumber its rows.
        leading = {
            index: look for index, look in looks.items() if next(k for k in look if k is not Kind.BLANK) is Kind.VALUE
        }
        several = {index: look for index, look in looks.items() if look.count(Kind.VALUE) > 1}
        led_well = sum(index in several for index in leading) > 2 or (len(leading) > 1 and len(leading) >= len(several))
        body = leading if led_well and 4 * len(leading) > len(several) else several or looks
        width = max(map(len, body.values()))
        tallies = [Counter(look[column] for look in body.values() if column < len(look)) for column in range(width)]
        self.values = [column for column, tally in enumerate(tallies) if tally[Kind.VALUE] > tally[Kind.WORDS]]
        if not self.values:
            raise unreadable(
                "no column holds mostly numbers. Give the table's lines in reading.first_line and last_line."
            )
        self.labelled = 2 * tallies[0][Kind.WORDS] > len(body)
        usual = Counter(len(look) for look in body.values()).most_common()
        self.width = next((length for length, _ in usual if length > self.values[-1]), width)
        if grid.texts is None and 2 * usual[0][1] > len(body):
            self.width = usual[0][0]
        self.values = [column for column in self.values if column < self.width] or self.values
        self.model = next(index for index, look in body.items() if len(look) == self.width)

    def _looks(self, indices: list[int]) -> dict[int, list[Kind]]:
        looks = {index: list(map(kind_of, self.grid.rows[index])) for index in indices if not self.is_comment(index)}
        return {index: look for index, look in looks.items() if Kind.VALUE in look}

    def is_comment(self, index: int) -> bool:
        return self.comments and is_comment(self.grid.rows[index][0])

    def kinds(self, row: Row) -> list[Kind]:
        return [kind_of(cell_at(row, column)) for column in self.values]

    def has_values(self, index: int) -> bool:
        if (known := self._valued[index]) is None:
            row = self.grid.rows[index]
            # The last column is the likeliest to hold a plain number, which is quick to tell.
            valued = is_number(cell_at(row, self.values[-1])) or Kind.VALUE in self.kinds(row)
            known = self._valued[index] = valued and not self.is_comment(index)
        return known

    def has_stray_label(self, index: int) -> bool:
        return not self.labelled and kind_of(self.grid.rows[index][0]) is Kind.WORDS

    def is_typical(self, index: int) -> bool:
        row = self.grid.rows[index]
        kinds = self.kinds(row)
        if self.is_comment(index) or self.has_stray_label(index) or Kind.WORDS in kinds:
            return False
        return kinds.count(Kind.VALUE) >= min(2, len(kinds)) and (len(row) > self.values[-1] or len(row) == self.width)

    def as_headings(self, index: int) -> Row | None:
        """The row's cells, if there are enough to stand over the columns."""
        row = self.grid.rows[index]
        if self.grid.texts is not None and row[0]:
            line = self.grid.texts[index]
            model = self.grid.rows[self.model]
            # The words after the last value may be one remark, or have no heading.
            ends = (None, self.values[-1] + 2, self.values[-1] + 1)
            return next(filter(None, (spaced.headings_for(line, model[:end]) for end in ends)), None)
        if self.is_comment(index):
            row = (row[0].lstrip("#%/! ") or row[0], *row[1:])
        if len(row) <= self.values[-1] and self.is_comment(index):
            return spaced.headings_for(row[0], self.grid.rows[self.model])
        return row if len(row) > self.values[-1] else None

    def covers(self, row: Row | None) -> bool:
        """Whether most columns of values have something in this row."""
        filled = sum(bool(cell_at(row or (), column)) for column in self.values)
        return filled >= min(2, len(self.values)) and 2 * filled >= len(self.values)

    def is_heading(self, index: int) -> bool:
        row = self.as_headings(index)
        if row is None:
            return False
        kinds = self.kinds(row)
        if Kind.VALUE in kinds or Kind.WORDS not in kinds or is_rule(row):
            return False
        # A table from pandas or R has no heading over its first column.
        return self.covers(row) or (not row[0] and all(cell_at(row, column) for column in self.values[1:]))

    def has_units(self, index: int) -> bool:
        """Whether most of its cells could be units, as those of "t, V, A" could."""
        cells = [cell for column in self.values if (cell := cell_at(self.as_headings(index) or (), column))]
        units = [cell for cell in cells if is_unit_or_remark(cell)]
        return 2 * len(units) > len(cells) and any(kind_of(cell) is Kind.WORDS for cell in units)

    def names_time(self, index: int) -> bool:
        return any(map(speaks_of_time, self.as_headings(index) or ()))

    def is_units(self, index: int) -> bool:
        return self.has_units(index) and not self.names_time(index)

    def is_data(self, index: int) -> bool:
        return self.has_values(index) and not self.is_units(index)

    def is_setting(self, index: int) -> bool:
        """Whether it reads "name, value"."""
        row = self.grid.rows[index]
        return self.has_stray_label(index) and kind_of(cell_at(row, 1)) is Kind.VALUE and self.values[0] < 2


def is_rule(row: Row) -> bool:
    return len(text := "".join(row)) > 2 and not text.strip("-=_*+:|~ ")
