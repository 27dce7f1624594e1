"""The observations, sorted and packed for kernels. A *node* is a distinct time, and a *cell* one measured value."""

from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from tvpfit.arrays import Flags, Floats, Ints
from tvpfit.noise.logger import Rounding, rough_noise
from tvpfit.problem.gaps import Gaps
from tvpfit.spec.noise import Measurement


class Cells(NamedTuple):
    """Cells in order of time. Their *slots* order them by column instead, as residuals are kept."""

    times: Floats  # by node
    starts: Ints  # by node, and one more
    columns: Ints
    values: Floats  # logarithms where the noise is relative
    slots: Ints
    observables: Ints  # by column
    relative: Flags  # by column: whether it is on the log scale
    wraps: Floats  # by column: a full turn, or 0


class Series(NamedTuple):
    times: Floats
    values: Floats

    @property
    def spread(self) -> float:
        """The sd of the values."""
        deviations = self.values - self.values.sum() / len(self.values)
        return float(np.sqrt(deviations @ deviations / len(deviations)))

    @property
    def spacing(self) -> float:
        """The usual time between values. Bursts of close ones do not count as a fast rate of sampling."""
        return _usual_spacing(self.times)


def _usual_spacing(times: Floats) -> float:
    return max(float(np.median(np.diff(times))), float(times[-1] - times[0]) / len(times) / 10)


class SetAside(NamedTuple):
    """Wild readings of one column."""

    rows: Ints  # counted in order of time
    times: Floats
    values: Floats


# By column, the rows to set aside.
Aside = dict[str, list[int]]


def doubt_of(name: str) -> str:
    """The name of a further input: the sd of this one where it was not logged."""
    return f"doubt of {name}"


def _is_plain(how: Measurement) -> bool:
    given = [level for level in (how.sd, how.relative) if level is not None]
    return not (how.counts or how.limits) and len(given) == 1 and (given[0] == "auto" or isinstance(given[0], float))


def on_scale(values: Floats, how: Measurement) -> Floats:
    """Where the noise is nearest to normal and even. A count of 0 is taken as a half."""
    return np.log(values + 0.5) if how.counts else np.log(values) if how.is_log_normal else values


@dataclass(frozen=True)
class Record:
    origin: float
    epoch: str | None
    rows: int
    cells: Cells
    columns: dict[str, Series]
    inputs: dict[str, Series]
    # By column: how it was measured, where its values are limits that were passed (−1 or 1), and its cells' rows.
    measurements: list[Measurement]
    sides: list[Ints]
    rows_of: dict[str, Ints]
    beside: dict[str, dict[str, Floats]]  # what its sd takes from the same rows
    aside: dict[str, SetAside]  # only the columns that have any
    # The columns whose kind of noise is left to the data. Of those: how many cells only copied a reading and were left
    # out, and any rounding that shows.
    open_columns: list[str]
    copies: dict[str, int]
    roundings: dict[str, Rounding]
    counted_at: dict[str, Floats]  # by column that reads a counter: the times of all its readings, used or not
    gaps: dict[str, Gaps]  # by input that has any

    @cached_property
    def drivers(self) -> dict[str, Series]:
        """The inputs, and their doubts."""
        return self.inputs | {doubt_of(name): Series(gaps.times, gaps.sds) for name, gaps in self.gaps.items()}

    @cached_property
    def may_drift(self) -> list[bool]:
        """By column, whether an AR(1) error may be added. It is told in units of the noise, which needs one size."""
        return [
            how.drift is not False and _is_plain(how.model_copy(update={"limits": None})) for how in self.measurements
        ]

    @cached_property
    def special(self) -> list[int]:
        """The columns whose noise is not plainly normal, of one sd on their scale."""
        coarse = [name for name, rounding in self.roundings.items() if rounding.lasting_sds.any()]
        each = enumerate(zip(self.columns, self.measurements, strict=True))
        return [index for index, (name, how) in each if name in coarse or not _is_plain(how)]

    @cached_property
    def names_in_noise(self) -> frozenset[str]:
        """The constants, states and columns that any sd depends on."""
        return frozenset(name for how in self.measurements for name in how.names())

    @property
    def times(self) -> Floats:
        return self.cells.times

    @property
    def span(self) -> float:
        return float(self.times[-1])

    @cached_property
    def spacing(self) -> float:
        """The usual time between rows."""
        return _usual_spacing(self.times)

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
        logged = (index for index, how in enumerate(self.measurements) if how.is_log_normal)
        return float(sum(self.readings(index)[self.sides[index] == 0].sum() for index in logged))

    @cached_property
    def rough_noise(self) -> Floats:
        """By column, a first guess at the sd of its noise."""
        return np.array([rough_noise(self.readings(index)) for index in range(len(self.columns))])

    @cached_property
    def noise_floors(self) -> Floats:
        """By column: that of any rounding. In exact data, the integrator's error would otherwise be taken for noise."""
        floors = []
        for index, name in enumerate(self.columns):
            values = self.readings(index)
            floor = min(1e-5 * values.std(), rough_noise(values) / 30) + 1e-8 * np.abs(values).max()
            if name in self.roundings:
                floor = max(floor, self.roundings[name].white_sd)
            floors.append(floor or 1e-8)
        return np.array(floors)

    def readings(self, column: int) -> Floats:
        """A column's values on the scale of its noise."""
        return on_scale(list(self.columns.values())[column].values, self.measurements[column])

    def on_nodes(self, times: Floats) -> Cells:
        """The same cells on more nodes."""
        rows = np.append(np.searchsorted(self.times, times), len(self.times))
        return self.cells._replace(times=times, starts=self.cells.starts[rows])

    def local(self, times: Floats) -> Floats:
        """Times since the origin. One that is a row's time but for rounding becomes exactly that."""
        local = times - self.origin
        slack = 1e-12 * self.span + 1e-15 * abs(self.origin)
        nearest = self.times.take(self.times.searchsorted(local - slack), mode="clip")
        return np.where(abs(nearest - local) <= slack, nearest, local)
