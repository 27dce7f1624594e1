"""A request's observations as a record."""

import numpy as np

from tvpfit.arrays import Flags, Floats
from tvpfit.model.system import System
from tvpfit.noise.outliers import suspects
from tvpfit.problem.record import Aside, Cells, Record, Series, SetAside, on_scale
from tvpfit.spec.expansion import written_out
from tvpfit.spec.noise import Measurement
from tvpfit.spec.observations import model_time, steps_of
from tvpfit.spec.request import Request

# Under the square root, twice a count has an sd near 1 (Anscombe).
_ANSCOMBE = 3 / 8


def _measurement(request: Request, name: str) -> Measurement:
    """With its defaults filled in, and its expressions written out."""
    how = request.noise.of(name)
    texts = {key: written_out(getattr(how, key), request.system) for key in set(how.names().values())}
    return how.model_copy(update=texts | {"outliers": request.filter.refine if how.outliers is None else how.outliers})


def _as_modelled(column: Floats, how: Measurement, counted_before: Flags | None) -> Floats:
    """Running totals as their steps, values past a limit as that limit, and angles without their jumps."""
    column = steps_of(column) if how.cumulative else column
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
    measured = {name: _measurement(request, name) for name in system.observables if name in table}
    wild = {}
    for name, how in measured.items():
        if how.cumulative and request.start is not None and times[1] > 0:
            table[name][0] = 0
        # A count in the first row was gathered before the model starts.
        column = table[name] = _as_modelled(table[name], how, times == 0 if system.is_count(name) else None)
        if rows := how.outliers and (_suspects(column, how) if aside is None else aside.get(name)):
            wild[name] = SetAside(np.array(rows), times[rows], column[rows])
            column[rows] = np.nan
    filled = {name: ~np.isnan(column) for name, column in table.items()}
    series = {name: Series(times[kept], table[name][kept]) for name, kept in filled.items() if kept.any()}
    measured = {name: how for name, how in measured.items() if name in series}
    columns = {name: series[name] for name in measured}

    present = np.array([filled[name] for name in columns])
    row, column_of_cell = present.T.nonzero()
    slots = (present.cumsum().reshape(present.shape) - 1)[column_of_cell, row]
    firsts = np.concatenate([[True], times[1:] > times[:-1], [True]]).nonzero()[0]
    cells = Cells(
        times=times[firsts[:-1]],
        starts=row.searchsorted(firsts),
        columns=np.ascontiguousarray(column_of_cell),
        values=np.concatenate([on_scale(columns[name].values, how) for name, how in measured.items()])[slots],
        slots=slots,
        observables=np.array([system.observables.index(name) for name in columns]),
        relative=np.array([bool(how.counts) or how.is_log_normal for how in measured.values()]),
        wraps=np.array([how.wrap or 0.0 for how in measured.values()]),
    )
    ends = {name: how.limits.interval if how.limits else (-np.inf, np.inf) for name, how in measured.items()}
    others = {"t": origin + times} | {name: table[name] for name in request.auxiliary_columns}
    return Record(
        origin,
        epoch,
        len(request.observations["t"]),
        cells,
        columns,
        inputs={name: series[name] for name in system.inputs},
        measurements=list(measured.values()),
        sides=[
            (each.values >= ends[n][1]).astype(np.int64) - (each.values <= ends[n][0]) for n, each in columns.items()
        ],
        rows_of={name: np.flatnonzero(filled[name]) for name in columns},
        beside={
            n: {key: others[key][filled[n]] for key in how.names() if key in others} for n, how in measured.items()
        },
        aside=wild,
    )
