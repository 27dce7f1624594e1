"""The likelihood of all runs together, over their unknowns and the open levels of their noise."""

import math
from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from tvpfit.arrays import Floats, Ints
from tvpfit.compiled import LANES
from tvpfit.explore.coordinates import Coordinates
from tvpfit.explore.readings import Compared, Readings
from tvpfit.noise.normal import Normal
from tvpfit.problem.priors import Scalar
from tvpfit.problem.problem import Problem
from tvpfit.progress import Progress
from tvpfit.solve.ensemble import LOG_BOUNDED

# The integrator's tolerances: enough to tell optima apart, and enough for a log likelihood to three decimals.
ROUGH, FINE, _FINEST = 1e-5, 1e-8, 1e-11
# Near an optimum, both start this much coarser, and are made finer until the log likelihood is good to the second.
_COARSEST, _EXACT = 10.0, 0.03
# The step of a finite difference. Where a state crosses a discontinuity, the lanes must cross it at different steps.
_NUDGE, _NUDGE_AT_SWITCHES = 1e-7, 1e-3
# An open sd lies between its floor and this many times the largest reading; an open share between these two.
_LARGEST_SD, _SHARES = 100.0, (1e-3, 10.0)
_NUMBERS_AT_ONCE = 2**22


class Slopes(NamedTuple):
    """At several points, of the log likelihood with the priors' preference."""

    points: Floats
    heights: Floats
    gradients: Floats
    information: Floats  # Fisher's, of the data alone


class Run(NamedTuple):
    readings: Readings
    places: Ints  # of its problem's unknowns among all
    levels: dict[tuple[str, str], int]  # of its open levels, by column and key
    sizes: Floats  # of its states, below which the integrator's error is absolute

    @property
    def moved_by(self) -> Ints:
        return np.array([*self.places, *self.levels.values()], dtype=np.int64)


def _open_levels(problem: Problem) -> Iterator[tuple[tuple[str, str], Scalar]]:
    """With a prior that is even in the logarithm, which makes the other unknowns a Student's t."""
    noise, record = problem.noise, problem.record
    for index, name in enumerate(record.columns):
        floor = float(noise.floors[index])
        ends = {
            "sd": (floor, max(_LARGEST_SD * np.abs(record.readings(index)).max(), 1e6 * floor)),
            "relative": _SHARES,
        }
        for key, is_open in (("sd", noise.open_observation[index]), ("relative", noise.open_relative[index])):
            if is_open:
                low, high = map(math.log, ends[key])
                yield (name, key), Scalar(name, 0.0, 1.0, LOG_BOUNDED, low, high - low)


class Landscape:
    """`shared` names, by run, the constants that it has in common with the others."""

    def __init__(self, problems: Mapping[str, Problem], shared: Mapping[str, Collection[str]], progress: Progress):
        scalars, self.runs = dict[tuple[str | None, ...], Scalar](), dict[str, Run]()
        in_noise, in_model = set[int](), set[int]()

        def place(key: tuple[str | None, ...], scalar: Scalar) -> int:
            scalars.setdefault(key, scalar)
            return list(scalars).index(key)

        for name, problem in problems.items():
            readings, sds = Readings(problem, progress), np.linalg.norm(problem.root, axis=1)
            priors = (
                s._replace(centre=c, sd=sd) for s, c, sd in zip(problem.scalars, problem.centre, sds, strict=True)
            )
            places = {s.name: place((None if s.name in shared[name] else name, s.name), s) for s in priors}
            levels = {key: place((None, *key), scalar) for key, scalar in _open_levels(problem)}
            alone = readings.in_noise_alone
            in_noise.update(levels.values(), (places[key] for key in alone))
            in_model.update(places[key] for key in places.keys() - alone)
            # Under a wide prior the states' typical sizes may be guessed far too large.
            self.runs[name] = Run(readings, np.array([*places.values()], np.int64), levels, problem.sizes / 100)
        self.scalars, self.size = list(scalars.values()), len(scalars)
        self.coordinates = Coordinates(self.scalars)
        self.of_noise = np.isin(np.arange(self.size), list(in_noise - in_model))
        self.is_level = np.array([len(key) == 3 for key in scalars], dtype=bool)
        self._nudge = _NUDGE_AT_SWITCHES if any(p.system.switches_on_state for p in problems.values()) else _NUDGE
        self._finer = 1.0
        self._jacobian = sum(problem.record.log_jacobian for problem in problems.values())
        self.cells = sum(int(problem.record.counts.sum()) for problem in problems.values())
        # In one trajectory through all runs.
        self.numbers = sum(len(p.record.times) * len(p.system.observables) for p in problems.values())

    @property
    def work(self) -> float:
        return sum(run.readings.work for run in self.runs.values())

    def adapt(self, point: Floats) -> None:
        """Take the states' sizes from the trajectory at this point, and integrate as finely as its noise needs."""
        for name, run in self.runs.items():
            seen = self._follow(run, self.coordinates.values(point[None]), 1, ROUGH)[:, : len(run.sizes), 0]
            sizes = np.sqrt((seen**2).mean(axis=0))
            self.runs[name] = run._replace(sizes=np.where((sizes > 1e-100) & (sizes < 1e100), sizes / 10, run.sizes))
        self._finer = _COARSEST
        while self._finer > _FINEST / ROUGH:
            rough, fine = (sum(self.of_run(name, point[None], each)[0] for name in self.runs) for each in (ROUGH, FINE))
            if not abs(rough - fine) > _EXACT:
                break
            self._finer /= 10

    def _follow(self, run: Run, values: Floats, group: int, tolerance: float) -> Floats:
        return run.readings.follow(values.T[run.places], group, max(tolerance * self._finer, _FINEST), run.sizes)

    def _compared(self, run: Run, values: Floats, seen: Floats) -> Iterator[Compared]:
        levels = {key: values[:, place] for key, place in run.levels.items()}
        return run.readings.compared(seen, values.T[run.places], levels)

    def point_of(self, values: Mapping[str, Floats]) -> Floats:
        """From each run's unknowns, and the levels that its problem has."""
        joined = np.empty(self.size)
        for name, run in self.runs.items():
            joined[run.places], problem = values[name], run.readings.problem
            for (column, key), place in run.levels.items():
                levels = problem.noise.observation if key == "sd" else problem.noise.relative
                joined[place] = levels[list(problem.record.columns).index(column)]
        return self.coordinates.points(joined)

    def of_run(self, name: str, points: Floats, tolerance: float) -> Floats:
        """One run's log likelihoods, at points that lie close together and so can share the integrator's steps."""
        run = self.runs[name]
        total = np.full(len(points), -run.readings.problem.record.log_jacobian)
        for first in range(0, len(points), most := max(_NUMBERS_AT_ONCE // self.numbers, 1)):
            values = self.coordinates.values(points[first : first + most])
            for _, column, means in self._compared(run, values, self._follow(run, values, LANES, tolerance)):
                total[first : first + most] += column.log_likelihoods(means).sum(axis=1)
        return np.where(np.isfinite(total), total, -np.inf)

    def log_likelihoods(self, points: Floats) -> Floats:
        return np.asarray(sum(self.of_run(name, points, ROUGH) for name in self.runs))

    def _nudged(self, run: Run, points: Floats) -> Floats:
        """Values, for each point as it is and then with each of the run's unknowns nudged."""
        steps = np.vstack([np.zeros(self.size), self._nudge * np.eye(self.size)[run.moved_by]])
        return self.coordinates.values((points[:, None] + steps).reshape(len(points) * len(steps), self.size))

    def slopes(self, points: Floats, tolerance: float = ROUGH, refit_noise: bool = True) -> Slopes:
        """The noise is refitted at each point, which needs no integration and lets a far start be compared at all."""
        most = max(_NUMBERS_AT_ONCE // (self.numbers * (self.size + 1)), 1)
        if len(points) > most:
            parts = (self.slopes(points[i : i + most], tolerance, refit_noise) for i in range(0, len(points), most))
            return Slopes(*map(np.concatenate, zip(*parts, strict=True)))
        seen = [self._follow(r, self._nudged(r, points), len(r.moved_by) + 1, tolerance) for r in self.runs.values()]
        first, better_noise = self._slopes(points, seen)
        if not (refit_noise and self.of_noise.any()):
            return first
        second, _ = self._slopes(better_noise, seen)
        better = second.heights > first.heights
        return Slopes(*(np.where(better, new.T, old.T).T for new, old in zip(second, first, strict=True)))

    def _slopes(self, points: Floats, seen: list[Floats]) -> tuple[Slopes, Floats]:
        """With the points as they are after a step of the noise alone, which is exact for a factor of an sd."""
        coordinates, count = self.coordinates, len(points)
        heights, gradients = coordinates.log_preference(points) - self._jacobian, -points / coordinates.sds**2
        information, sums = np.zeros((count, self.size, self.size)), np.zeros((3, count, self.size))
        for run, path in zip(self.runs.values(), seen, strict=True):
            moved = run.moved_by
            for _, column, means in self._compared(run, self._nudged(run, points), path):
                shape = (count, len(moved) + 1, -1)
                logs = column.log_likelihoods(means).reshape(shape)
                heights += logs[:, 0].sum(axis=1)
                gradients[:, moved] += (logs[:, 1:] - logs[:, :1]).sum(axis=2) / self._nudge
                variances = (column.family.variance(means) + 0 * means).reshape(shape)
                weights = (
                    1 / (column.stand_ins(means).variances.reshape(shape) if column.sides.any() else variances)[:, 0]
                )
                growths = np.log(variances[:, 1:] / variances[:, :1]) / (2 * self._nudge)
                growths *= (column.sides == 0) * (self.of_noise[moved, None] | isinstance(column.family, Normal))
                means = means.reshape(shape)
                rows = (means[:, 1:] - means[:, :1]) / self._nudge * np.sqrt(weights)[:, None]
                information[:, moved[:, None], moved] += rows @ rows.mT + 2 * growths @ growths.mT
                squares = (column.values - means[:, :1]) ** 2 / variances[:, :1]
                sums[:, :, moved] += np.array([growths * squares, growths, growths**2]).sum(axis=3)
        sound = np.isfinite(heights + gradients.sum(axis=1) + information.sum(axis=(1, 2)))
        step = np.nan_to_num(np.log(sums[0] / sums[1]) / 2 * sums[1] / sums[2]) * self.of_noise
        found = Slopes(points, np.where(sound, heights, -np.inf), gradients, information)
        return found, (points + step).clip(coordinates.low, coordinates.high)
