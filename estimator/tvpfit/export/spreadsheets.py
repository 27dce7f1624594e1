"""Results as CSV for a spreadsheet."""

import codecs
import csv
import re
from collections.abc import Callable, Iterable, Mapping
from datetime import datetime, timedelta
from io import BytesIO
from typing import Any, BinaryIO

from tvpfit.model.indices import rows_of
from tvpfit.spec.observations import SECONDS
from tvpfit.spec.result import Band, Prediction, Result

# Rows of a table: the cells that each of them starts with, and their columns of numbers.
Part = tuple[dict[str, Any], dict[str, list[Any]]]
_BEFORE_FORMULA = re.compile(r'(^|[;\t\r\n])(?=[\s"]*[-=+@])')


def _date(epoch: datetime, seconds: float) -> str:
    try:
        return (epoch + timedelta(milliseconds=round(1000 * seconds))).replace(tzinfo=None).isoformat(" ")
    except OverflowError:
        return ""


def _columns(result: Result, curves: Result | Prediction) -> dict[str, list[Any]]:
    columns: dict[str, list[Any]] = {"t": curves.grid}
    if result.epoch and result.time_unit:
        epoch, seconds = datetime.fromisoformat(result.epoch), SECONDS[result.time_unit]
        columns["date_utc" if epoch.tzinfo else "date"] = [_date(epoch, time * seconds) for time in curves.grid]
    # A name never starts as a formula does, and with its suffix even MAR1 or TRUE stays text in a spreadsheet.
    for bands in (curves.varying, curves.states):
        # A row's means stand side by side, as one block to chart, and then its sds.
        for row in rows_of(bands).values():
            columns |= {f"{name}_{part}": getattr(bands[name], part) for part in Band.model_fields for name in row}
    return columns


def _as_text(cell: Any) -> Any:
    """A spreadsheet would run a cell that starts as a formula does, and some start a new cell at a semicolon."""
    return _BEFORE_FORMULA.sub(r"\1'", cell) if isinstance(cell, str) else cell


def write_csv(file: BinaryIO, parts: Callable[[], Iterable[Part]]) -> None:
    """One part under another. They are gone through twice, as the headings of all come first."""
    labels, names, plain = dict[str, None](), dict[str, None](), True
    for own, columns in parts():
        labels |= dict.fromkeys(own)
        names |= dict.fromkeys(columns)
        plain = plain and all(str(text).isascii() for text in (*own, *own.values(), *columns))
    # Excel reads θ rightly only after a byte-order mark, which other programs trip over.
    writer = csv.writer(codecs.getwriter("utf-8" if plain else "utf-8-sig")(file))
    writer.writerow([*map(_as_text, labels), *names])
    for own, columns in parts():
        start = [_as_text(own.get(label)) for label in labels]
        gap = [None] * len(next(iter(columns.values()), [None]))
        rows = zip(*(columns.get(name, gap) for name in names), strict=True) if names else [()]
        writer.writerows((*start, *row) for row in rows)


def curve_parts(result: Result) -> list[Part]:
    """With runs, a first column names each; it is empty for the request's own rows, or a population's common curves."""
    own = result
    if result.population:
        own = result.model_copy(update={"grid": result.population.grid, "varying": result.population.varying})
    runs = {"": own} | {name: result.of_run(name) for name in result.runs}
    return [({"run": name} if result.runs else {}, _columns(run, run)) for name, run in runs.items() if run.grid]


def prediction_parts(result: Result) -> list[Part]:
    """Numbered from 1."""
    return [
        ({"prediction": number}, _columns(result.of_run(each.run) if each.run else result, each))
        for number, each in enumerate(result.predictions, 1)
    ]


def row_parts(table: Mapping[str, list[Any]]) -> list[Part]:
    """A table that may hold text anywhere."""
    return [(dict(zip(table, row, strict=True)), {}) for row in zip(*table.values(), strict=True)]


def as_csv(parts: list[Part]) -> bytes:
    write_csv(file := BytesIO(), lambda: parts)
    return file.getvalue()
