"""One run's readings against the model, at many values of its unknowns."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tvpfit.arrays import Floats
from tvpfit.compiled import LANES
from tvpfit.noise.column import Column
from tvpfit.problem.measured import column_of
from tvpfit.problem.problem import Problem
from tvpfit.progress import Progress
from tvpfit.solve.ensemble import trace
from tvpfit.solve.integrate import STEPS, new_controls

# Values that need more steps than this, and than the second for each row, are given up: the data could not show so
# fast a motion.
_MOST_STEPS, _STEPS_FOR_A_ROW = 4_000, 50
# A step costs as much as if it had this many more lanes.
_OVERHEAD = 40
# Coming to rest costs about this many runs through the record.
_TO_REST = 5


class Compared(NamedTuple):
    """One column, with members on the first axis."""

    name: str
    column: Column
    means: Floats


class Readings:
    def __init__(self, problem: Problem, progress: Progress) -> None:
        record, self.problem, self.progress = problem.record, problem, progress
        self.work = 0.0  # so far, by a measure that is the same on every machine
        self._lanes, self._links = problem.lanes(), problem.links._replace(kinds=0 * problem.links.kinds)
        self._nodes = [np.searchsorted(record.times, series.times) for series in record.columns.values()]
        self._in_noise = {name for how in record.measurements for name in how.names()}

    @property
    def in_noise_alone(self) -> set[str]:
        """The constants that only an sd depends on."""
        system, start = self.problem.system, self.problem.start
        used = system.reaching(system.observables) | start.names
        return self._in_noise & self.problem.constants.keys() - used

    def follow(self, values: Floats, group: int, tolerance: float, sizes: Floats) -> Floats:
        """Nodes × observables × members, from unknowns × members. Those of a `group` share their steps."""
        problem, times, count = self.problem, self.problem.record.times, values.shape[1]
        plant, states = (
            problem.plant(tolerance)._replace(sizes=sizes, most_steps=_MOST_STEPS),
            len(problem.system.states),
        )
        seen = np.full((len(times), len(problem.system.observables), count), np.nan)
        if earlier := problem.start.rest:
            earlier = earlier._replace(tolerance=tolerance, most_steps=_MOST_STEPS // 4)
            problem = replace(problem, start=problem.start._replace(rest=earlier), sizes=sizes)
        starts = None if problem.start.rest else problem.started(*problem.start_parts(values, {}))
        calm, resets = np.zeros((2, states)), np.ones(len(times), dtype=bool)
        for first in range(0, count, group):
            own = np.ascontiguousarray(values[:, first : first + group])
            size, done = own.shape[1], 0
            state = problem.started(*problem.start_parts(own, {})) if starts is None else starts[:, first:][:, :group]
            controls, most = new_controls(-(-size // LANES)), _MOST_STEPS + _STEPS_FOR_A_ROW * len(times)
            arguments = (plant, self._lanes, self._links, state.copy(), own, controls, calm)
            none, part = np.empty((len(times), 0, size)), np.full((*seen.shape[:2], size), np.nan)
            while done < len(times) and controls[0, STEPS] < most:
                rest = slice(done, None)
                done += trace(*arguments, none, none, times[max(done - 1, 0)], times[rest], resets, part[rest])
                self.progress.tick()
            seen[:, :, first : first + group] = part
            self.work += controls[0, STEPS] * states * (size + _OVERHEAD) * (1 + _TO_REST * bool(problem.start.rest))
        return seen

    def compared(self, seen: Floats, values: Floats, levels: Mapping[tuple[str, str], Floats]) -> Iterator[Compared]:
        """`levels` are those of the noise that are open, by column and by "sd" or "relative"."""
        problem, record = self.problem, self.problem.record
        constants = problem.known | dict(zip(problem.constants, values[problem.constant_places, :, None], strict=True))
        states = {name: seen[:, row].T for row, name in enumerate(problem.system.observables) if name in self._in_noise}
        for index, (name, nodes) in enumerate(zip(record.columns, self._nodes, strict=True)):
            own = {key: level[:, None] for (column, key), level in levels.items() if column == name}
            column, means = (
                column_of(problem, index, constants, states, own),
                seen[nodes, record.cells.observables[index]].T,
            )
            if record.cells.relative[index]:
                means = np.log(np.maximum(means, 1e-300))
            if turn := record.cells.wraps[index]:
                means = means + turn * np.round((column.values - means) / turn)
            yield Compared(name, column, means)
