"""The times at which a result is reported."""

from dataclasses import dataclass

import numpy as np

from tvpfit.arrays import Floats, Ints
from tvpfit.basis.fourier import Fourier
from tvpfit.problem.hypothesis import Hypothesis
from tvpfit.problem.record import Record
from tvpfit.spec.parts import Span, grid_times

# A default grid has between so many steps, if the record allows.
_LEAST_STEPS = 400
_MOST_STEPS = 5_000
# Many runs share this many steps between them, so that their result stays small. Each keeps at least the second figure.
_STEPS_OF_ALL_RUNS = 40_000
_LEAST_STEPS_AMONG_MANY = 50
# With more rows than this, counts are reported on the rows alone.
_ROWS_FOR_A_GRID = 100


@dataclass(frozen=True)
class Times:
    """A grid as it was asked for, and as sorted, distinct times since the origin."""

    asked: Floats
    local: Floats
    order: Ints  # asked = local[order]
    span: float  # of the record

    @classmethod
    def of(cls, grid: Span | list[float], record: Record) -> "Times":
        asked = grid_times(grid)
        local = record.local(asked)
        if (local[1:] > local[:-1]).all():
            return cls(asked, local, np.arange(len(local)), record.span)
        local, order = np.unique(local, return_inverse=True)
        return cls(asked, local, order, record.span)

    @property
    def within(self) -> Floats:
        return self.local[self.local <= self.span]

    @property
    def beyond(self) -> Floats:
        return self.local[self.local > self.span]


def times_of(hypothesis: Hypothesis, single_pass: bool) -> Times:
    """The grid that the run asks for, or else the default."""
    return Times.of(hypothesis.run.request.grid or _default_grid(hypothesis, single_pass), hypothesis.record)


def _default_grid(hypothesis: Hypothesis, single_pass: bool) -> Span:
    """The step is a power of two times the first gap, so that the grid meets evenly spaced rows.

    A single pass keeps that step even if the last one is then shorter, so that a longer record reuses its points.
    """
    record = hypothesis.record
    unknowns = hypothesis.unknowns
    first_gap = float(record.times[1])
    steps = np.clip(_STEPS_OF_ALL_RUNS / hypothesis.run.one_of, _LEAST_STEPS_AMONG_MANY, _LEAST_STEPS)
    wanted = record.span / float(steps)
    values = unknowns.natural(unknowns.centre)
    for index, curve in enumerate(hypothesis.curves):
        if isinstance(curve.basis, Fourier):
            wanted = min(wanted, abs(curve.basis.resolution(values[unknowns.shape(index)])) / 4)
    if hypothesis.processes and not single_pass:
        # A Gaussian process may turn at every row.
        wanted = min(wanted, max(record.spacing, first_gap))
    if hypothesis.system.counters and len(record.times) > _ROWS_FOR_A_GRID:
        # Between rows a counter is a sawtooth. On them it is the count that was measured.
        wanted = max(wanted, first_gap)
    wanted = max(wanted, record.span / _MOST_STEPS)
    step = float(first_gap * 2.0 ** np.floor(np.log2(wanted / first_gap)))
    if not single_pass:
        step = record.span / round(record.span / step)
    return Span(start=record.origin, stop=record.origin + record.span, step=step)
