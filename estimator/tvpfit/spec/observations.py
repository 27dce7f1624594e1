"""Columns of observations: what is accepted as a cell, and how dates become model time."""

import re
from collections.abc import Mapping
from datetime import UTC, date, datetime, timedelta
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, Discriminator, Field

from tvpfit.arrays import Floats
from tvpfit.errors import RequestError, refusal, shorten
from tvpfit.spec.base import LARGEST, branch

TimeUnit = Literal["second", "minute", "hour", "day", "week", "year"]
SECONDS: dict[str, float] = {
    "second": 1,
    "minute": 60,
    "hour": 3600,
    "day": 86400,
    "week": 7 * 86400,
    "year": 365.25 * 86400,
}
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")


def holds_durations(column: Any) -> bool:
    if hasattr(column, "__array__"):
        column = np.atleast_1d(np.asarray(column))
    elif not isinstance(column, list | tuple):
        return False
    first = next((cell for cell in column if cell is not None and not _is_pandas_null(cell)), None)
    return isinstance(first, timedelta | np.timedelta64)


def no_unit_for_durations(heading: str) -> RequestError:
    problem = f"'{shorten(heading)}' holds durations, so give the unit of time in the equations"
    return refusal(("time_unit",), f"{problem}: {', '.join(SECONDS)}.")


def _in_unit(durations: Any, unit: str) -> list[Any]:
    """A cell that is no duration is passed on, to be refused with its place."""
    one = np.timedelta64(round(SECONDS[unit]), "s")
    cells: list[Any] = []
    for cell in np.asarray(durations) if hasattr(durations, "__array__") else durations:
        if _is_missing(cell):
            cells.append(None)
        else:
            cells.append(float(cell / one) if isinstance(cell, timedelta | np.timedelta64) else cell)
    return cells


def cells_of(column: Any, time_unit: Any = None, heading: str = "t") -> Any:
    """Arrays and series as lists. In these NaN is the usual mark of a missing cell; in a list it is refused."""
    if holds_durations(column):
        if not isinstance(time_unit, str) or time_unit not in SECONDS:
            raise no_unit_for_durations(heading)
        try:
            return _in_unit(column, time_unit)
        except TypeError:
            problem = "months and years have no fixed length; give days, or dates."
            raise refusal(("observations", heading), problem) from None
    if hasattr(column, "__array__"):
        values = np.asarray(column)
        if np.ma.is_masked(column):
            values = np.where(column.mask, np.array(None), values)
        if values.dtype.kind == "M":
            values = values.astype("datetime64[us]")
        column = values.tolist()
        if values.ndim == 1 and (values.dtype.kind == "O" or (values.dtype.kind == "f" and np.isnan(values).any())):
            column = [None if _is_missing(cell) else cell for cell in column]
    if isinstance(column, list | tuple) and column and isinstance(column[0], date):
        return [cell.isoformat() if isinstance(cell, date) else cell for cell in column]
    return list(column) if isinstance(column, tuple | range) else column


def _is_pandas_null(cell: Any) -> bool:
    return type(cell).__name__ in ("NAType", "NaTType")


def _is_missing(cell: Any) -> bool:
    return _is_pandas_null(cell) or cell != cell


def as_columns(table: Any, time_unit: Any = None) -> Any:
    """A mapping, a data frame or a structured array as a dict of lists, with durations as numbers of `time_unit`."""
    if isinstance(table, Mapping):
        return {name: cells_of(column, time_unit, str(name)) for name, column in table.items()}
    names = getattr(table, "columns", None)
    if names is None:
        names = getattr(getattr(table, "dtype", None), "names", None)
    if names is None:
        return table
    # A data frame often keeps its times as a named index.
    index = getattr(getattr(table, "index", None), "name", None)
    of_index = {} if index is None else {str(index): table.index}
    return as_columns(of_index | {str(name): table[name] for name in names}, time_unit)


def holds_dates(column: Any) -> bool:
    return isinstance(column, list) and bool(column) and isinstance(column[0], str)


Cell = Annotated[float, Field(strict=True, allow_inf_nan=False, ge=-LARGEST, le=LARGEST)] | None
Column = Annotated[
    Annotated[list[Cell], Field(fail_fast=True), branch("numbers")]
    | Annotated[list[str], Field(fail_fast=True), branch("dates")],
    Discriminator(lambda column: "<dates>" if holds_dates(column) else "<numbers>"),
]
Observations = Annotated[dict[str, Column], BeforeValidator(as_columns)]


def model_time(column: list[Any], unit: str | None) -> tuple[Floats, str | None]:
    """The column `t` as numbers, with the date that time 0 stands for if it holds dates."""
    if not holds_dates(column):
        times = np.array(column, dtype=np.float64)
        if np.isnan(times).any():
            row = int(np.isnan(times).argmax())
            raise refusal(("observations", "t", row), "every row needs a time; give it one or remove the row.")
        return times, None
    moments = [_moment(text, row) for row, text in enumerate(column)]
    if unit is None:
        raise refusal(
            ("time_unit",), f"'t' holds dates, so give the unit of time in the equations: {', '.join(SECONDS)}."
        )
    if len({moment.tzinfo is None for moment in moments}) > 1:
        raise refusal(("observations", "t"), "some dates have a time zone and some have none; give all or none one.")
    epoch = min(moments)
    one = timedelta(seconds=SECONDS[unit])
    return np.array([(moment - epoch) / one for moment in moments]), epoch.isoformat()


def _moment(text: str, row: int) -> datetime:
    try:
        if _ISO_DATE.match(text):
            moment = datetime.fromisoformat(text)
            return moment.astimezone(UTC) if moment.tzinfo else moment
    except (ValueError, OverflowError):
        pass
    raise refusal(
        ("observations", "t", row),
        f"{shorten(text)!r} is no ISO date. Write dates as 2024-01-31 or 2024-01-31T12:00:00, and numbers unquoted.",
    )


def steps_of(totals: Floats) -> Floats:
    """What a running total gained since its last reading. Unless the first row has a total, the first step is lost."""
    steps = np.full(len(totals), np.nan)
    rows = np.flatnonzero(~np.isnan(totals))
    steps[rows] = np.diff(totals[rows], prepend=np.nan if np.isnan(totals[0]) else 0.0)
    return steps
