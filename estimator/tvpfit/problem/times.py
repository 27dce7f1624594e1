"""The times at which a result is reported."""

from dataclasses import dataclass

import numpy as np

from tvpfit.arrays import Floats, Ints
from tvpfit.basis.fourier import Fourier
from tvpfit.problem.priors import natural
from tvpfit.problem.problem import Problem
from tvpfit.spec.parts import Span, grid_times


@dataclass(frozen=True)
class Times:
    """A grid as it was asked for, and as sorted, distinct times since the origin."""

    asked: Floats
    local: Floats
    order: Ints  # asked = local[order]

    @classmethod
    def of(cls, grid: Span | list[float], problem: Problem) -> "Times":
        asked = grid_times(grid)
        local = problem.record.local(asked)
        if (local[1:] > local[:-1]).all():
            return cls(asked, local, np.arange(len(local)))
        return cls(asked, *np.unique(local, return_inverse=True))

    def within(self, problem: Problem) -> Floats:
        return self.local[self.local <= problem.record.span]

    def beyond(self, problem: Problem) -> Floats:
        return self.local[self.local > problem.record.span]


def default_grid(problem: Problem, nested: bool) -> Span:
    """The step is a power of two times the first gap, so that the grid meets evenly spaced rows.

    A `nested` grid keeps that step even if the last one is then shorter: a longer record reuses its points.
    """
    record, wanted = problem.record, problem.record.span / 400
    values = natural(problem.links, problem.centre)
    for curve, place in zip(problem.curves, problem.places, strict=True):
        if isinstance(curve.basis, Fourier):
            wanted = min(wanted, abs(curve.basis.resolution(values[place][curve.basis.size :])) / 4)
        if curve.walk and not nested:
            # A walk may turn at every row.
            wanted = min(wanted, max(record.spacing, float(record.times[1])))
    if problem.system.counters and len(record.times) > 100:
        # Between rows a counter is a sawtooth; on them it is the count that was measured.
        wanted = max(wanted, float(record.times[1]))
    step = float(record.times[1] * 2.0 ** np.floor(np.log2(max(wanted, record.span / 5_000) / record.times[1])))
    step = step if nested else record.span / round(record.span / step)
    return Span(start=record.origin, stop=record.origin + record.span, step=step)
