"""The observations, sorted and packed for kernels. A *node* is a distinct time, and a *cell* one measured value."""

from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from tvpfit.arrays import Flags, Floats, Ints
from tvpfit.model.system import System
from tvpfit.spec.observations import model_time
from tvpfit.spec.parts import Relative
from tvpfit.spec.request import Request


class Cells(NamedTuple):
    """Cells in order of time. Their *slots* order them by column instead, as residuals are kept."""

    times: Floats  # by node
    starts: Ints  # by node, and one more
    columns: Ints
    values: Floats  # logarithms where the noise is relative
    slots: Ints
    observables: Ints  # by column
    relative: Flags  # by column


class Series(NamedTuple):
    times: Floats
    values: Floats

    @property
    def spread(self) -> float:
        """The sd of the values."""
        deviations = self.values - self.values.sum() / len(self.values)
        return float(np.sqrt(deviations @ deviations / len(deviations)))


def rough_noise(readings: Floats) -> float:
    """A first guess at a column's noise, from differences that cancel a smooth signal."""
    guesses = [float(readings.std())]
    for order, gain in ((1, 2), (2, 6), (3, 20)):
        if len(readings) > order + 3:
            guesses.append(float(np.sqrt(np.mean(np.diff(readings, order) ** 2) / gain)))
    return min(guesses) or 0.01 * float(np.abs(readings).max()) or 1.0


@dataclass(frozen=True)
class Record:
    origin: float
    epoch: str | None
    rows: int
    cells: Cells
    columns: dict[str, Series]
    inputs: dict[str, Series]

    @property
    def times(self) -> Floats:
        return self.cells.times

    @property
    def span(self) -> float:
        return float(self.times[-1])

    @cached_property
    def spacing(self) -> float:
        """The usual time between rows. Bursts of close rows do not count as a fast rate of sampling."""
        return max(float(np.median(np.diff(self.times))), self.span / len(self.times) / 10)

    @cached_property
    def counts(self) -> Ints:
        """The cells in each column."""
        return np.array([len(series.times) for series in self.columns.values()])

    @cached_property
    def blocks(self) -> list[slice]:
        """The slots of each column."""
        ends = list(accumulate(self.counts.tolist()))
        return [slice(start, stop) for start, stop in zip([0, *ends], ends, strict=False)]

    @cached_property
    def log_jacobian(self) -> float:
        """What turns the density of logged readings into that of the values measured."""
        return float(self.cells.values[self.cells.relative[self.cells.columns]].sum())

    @cached_property
    def noise_floors(self) -> Floats:
        """By column. Exact data have no noise to find, and below this the integrator's error would be taken for it."""
        floors = (
            min(1e-5 * values.std(), rough_noise(values) / 30) + 1e-8 * np.abs(values).max()
            for values in map(self.readings, range(len(self.columns)))
        )
        return np.array([floor or 1e-8 for floor in floors])

    def readings(self, column: int) -> Floats:
        """A column's values on the scale of its noise."""
        values = list(self.columns.values())[column].values
        return np.log(values) if self.cells.relative[column] else values

    def on_nodes(self, times: Floats) -> Cells:
        """The same cells on more nodes."""
        rows = np.append(np.searchsorted(self.times, times), len(self.times))
        return self.cells._replace(times=times, starts=self.cells.starts[rows])

    def local(self, times: Floats) -> Floats:
        """Times since the origin. One that is a row's time but for rounding becomes exactly that."""
        local, slack = times - self.origin, 1e-12 * self.span + 1e-15 * abs(self.origin)
        nearest = self.times.take(self.times.searchsorted(local - slack), mode="clip")
        return np.where(abs(nearest - local) <= slack, nearest, local)


def read_record(request: Request, system: System) -> Record:
    stamps, epoch = model_time(request.observations["t"], request.time_unit)
    order = stamps.argsort(kind="stable")
    origin = float(stamps[order[0]])
    times = stamps[order] - origin
    table = {
        name: np.array(request.observations[name], dtype=np.float64)[order]
        for name in (*system.observables, *system.inputs)
        if name in request.observations
    }
    for name in table.keys() - system.inputs.keys():
        # A count in the first row was gathered before the model starts.
        if system.is_count(name):
            table[name][times == 0] = np.nan
    filled = {name: ~np.isnan(column) for name, column in table.items()}
    series = {name: Series(times[kept], table[name][kept]) for name, kept in filled.items() if kept.any()}
    columns = {name: series[name] for name in system.observables if name in series}
    relative = np.array([isinstance(request.noise.observation.get(name), Relative) for name in columns], dtype=bool)

    present = np.array([filled[name] for name in columns])
    row, column = present.T.nonzero()
    slots = (present.cumsum().reshape(present.shape) - 1)[column, row]
    readings = [np.log(s.values) if logged else s.values for s, logged in zip(columns.values(), relative, strict=True)]
    firsts = np.concatenate([[True], times[1:] > times[:-1], [True]]).nonzero()[0]
    cells = Cells(
        times=times[firsts[:-1]],
        starts=row.searchsorted(firsts),
        columns=np.ascontiguousarray(column),
        values=np.concatenate(readings)[slots],
        slots=slots,
        observables=np.array([system.observables.index(name) for name in columns]),
        relative=relative,
    )
    return Record(origin, epoch, len(times), cells, columns, {name: series[name] for name in system.inputs})
