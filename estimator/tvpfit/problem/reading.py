"""A request's observations as a record."""

from typing import NamedTuple

import numpy as np

from tvpfit.arrays import Flags, Floats, Ints
from tvpfit.model.system import System
from tvpfit.noise.logger import copies, rounding_of
from tvpfit.noise.outliers import suspects
from tvpfit.problem.gaps import gaps_of
from tvpfit.problem.record import Aside, Cells, Record, Series, SetAside, on_scale
from tvpfit.spec.expansion import written_out
from tvpfit.spec.noise import Measurement
from tvpfit.spec.noise_checks import rival_reader
from tvpfit.spec.observations import model_time, steps_of
from tvpfit.spec.request import Request

# Under the square root, twice a count has an sd near 1 (Anscombe).
_ANSCOMBE = 3 / 8


class _Column(NamedTuple):
    """The readings that count."""

    how: Measurement
    rows: Ints  # counted in order of time
    values: Floats
    aside: SetAside
    copies: int


def _measurement(request: Request, name: str) -> Measurement:
    """With its defaults filled in, and its expressions written out."""
    how = request.noise.of(name)
    texts = {key: written_out(getattr(how, key), request.system) for key in set(how.names().values())}
    defaults: dict[str, object] = {}
    if how.outliers is None:
        defaults["outliers"] = request.filter.refine
    if how.cumulative and not rival_reader(request, name):
        defaults["since"] = "reading"
    return how.model_copy(update=texts | defaults)


def _as_modelled(column: Floats, how: Measurement, counted_before: Flags | None) -> Floats:
    """Running totals as their steps, values past a limit as that limit, and angles without their jumps."""
    if how.cumulative:
        follows_an_empty_cell = np.append(False, np.isnan(column[:-1]))
        column = steps_of(column)
        if how.since != "reading":
            # Another column has restarted the counter in the meantime.
            column[follows_an_empty_cell] = np.nan
    if counted_before is not None:
        column[counted_before] = np.nan
    if how.wrap:
        column[~np.isnan(column)] = np.unwrap(column[~np.isnan(column)], period=how.wrap)
    return column.clip(*how.limits.interval) if how.limits else column


def _suspects(column: Floats, how: Measurement) -> list[int]:
    rows = np.flatnonzero(~np.isnan(column))
    values = column[rows]
    wild = suspects(2 * np.sqrt(values + _ANSCOMBE), 1.0) if how.counts else suspects(on_scale(values, how))
    return rows[wild & ~np.isin(values, how.limits.interval if how.limits else ())].tolist()  # type: ignore[no-any-return]


def read_record(request: Request, system: System, aside: Aside | None = None) -> Record:
    """Unless told which rows to set `aside`, it leaves out those that look wild."""
    given = request.rows
    stamps, epoch = model_time(given["t"], request.time_unit)
    order = stamps.argsort(kind="stable")
    origin = float(stamps[order[0]])
    times = stamps[order] - origin
    names = (*system.observables, *system.inputs, *request.auxiliary_columns)
    table = {name: np.array(given[name], dtype=np.float64)[order] for name in names if name in given}
    inputs = {name: _filled(times, table[name]) for name in system.inputs if name in table}
    gaps = {name: gaps_of(*series, system.inputs[name] == "hold", np.unique(times)) for name, series in inputs.items()}
    others = {"t": origin + times} | {name: table[name] for name in request.auxiliary_columns}

    read = {}
    for name in system.observables:
        if name in table:
            column = _read_column(request, system, name, times, table[name], aside)
            if len(column.rows):
                read[name] = column
    open_columns = [name for name in read if _is_open(request, name)]
    roundings = {name: rounding_of(read[name].values) for name in open_columns}
    return Record(
        origin=origin,
        epoch=epoch,
        rows=len(request.observations["t"]),
        cells=_cells(times, read, system),
        columns={name: Series(times[each.rows], each.values) for name, each in read.items()},
        inputs=inputs,
        measurements=[each.how for each in read.values()],
        sides=[_sides(each) for each in read.values()],
        rows_of={name: each.rows for name, each in read.items()},
        beside={
            name: {key: others[key][each.rows] for key in each.how.names() if key in others}
            for name, each in read.items()
        },
        aside={name: each.aside for name, each in read.items() if len(each.aside.rows)},
        open_columns=open_columns,
        copies={name: each.copies for name, each in read.items() if each.copies},
        roundings={name: rounding for name, rounding in roundings.items() if rounding},
        counted_at={name: np.unique(_filled(times, table[name]).times) for name in read if system.is_count(name)},
        gaps={name: own for name, own in gaps.items() if own},
    )


def _filled(times: Floats, column: Floats) -> Series:
    is_filled = ~np.isnan(column)
    return Series(times[is_filled], column[is_filled])


def _is_open(request: Request, name: str) -> bool:
    """The paper's pass knows one kind of noise."""
    return request.filter.refine and request.noise.is_open(name)


def _read_column(
    request: Request, system: System, name: str, times: Floats, cells: Floats, aside: Aside | None
) -> _Column:
    how = _measurement(request, name)
    cells = cells.copy()
    if how.cumulative and request.start is not None and times[1] > 0:
        cells[0] = 0
    # A count in the first row was gathered before the model starts.
    cells = _as_modelled(cells, how, times == 0 if system.is_count(name) else None)

    copied = np.empty(0, dtype=np.int64)
    if _is_open(request, name) and not system.is_count(name):
        copied = np.flatnonzero(~np.isnan(cells))[copies(*_filled(times, cells))]
        cells[copied] = np.nan

    wild: list[int] = []
    if how.outliers:
        wild = _suspects(cells, how) if aside is None else aside.get(name, [])
    set_aside = SetAside(np.array(wild, dtype=np.int64), times[wild], cells[wild])
    cells[wild] = np.nan
    rows = np.flatnonzero(~np.isnan(cells))
    return _Column(how, rows, cells[rows], set_aside, len(copied))


def _sides(column: _Column) -> Ints:
    low, high = column.how.limits.interval if column.how.limits else (-np.inf, np.inf)
    return np.asarray((column.values >= high).astype(np.int8) - (column.values <= low))


def _cells(times: Floats, columns: dict[str, _Column], system: System) -> Cells:
    present = np.zeros((len(columns), len(times)), dtype=bool)
    for index, column in enumerate(columns.values()):
        present[index, column.rows] = True
    row_of_cell, column_of_cell = present.T.nonzero()
    slots = (present.cumsum().reshape(present.shape) - 1)[column_of_cell, row_of_cell]
    # The first row of each distinct time, and one more.
    firsts = np.concatenate([[True], times[1:] > times[:-1], [True]]).nonzero()[0]
    return Cells(
        times=times[firsts[:-1]],
        starts=row_of_cell.searchsorted(firsts),
        columns=np.ascontiguousarray(column_of_cell),
        values=np.concatenate([on_scale(each.values, each.how) for each in columns.values()])[slots],
        slots=slots,
        observables=np.array([system.observables.index(name) for name in columns]),
        relative=np.array([bool(each.how.counts) or each.how.is_log_normal for each in columns.values()]),
        wraps=np.array([each.how.wrap or 0.0 for each in columns.values()]),
    )
