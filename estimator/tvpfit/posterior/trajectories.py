"""Whole trajectories through the record, drawn from the posterior: every state and curve of each member."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tvpfit.arrays import Floats, batches
from tvpfit.inference.regression import Regression
from tvpfit.inference.smoother import drawn_paths
from tvpfit.posterior.integrals import times_of_thirds
from tvpfit.posterior.members import Members
from tvpfit.posterior.normal_part import regression_with_nodes, trajectory_of
from tvpfit.posterior.runner import Runner
from tvpfit.problem.counters import restarts_at
from tvpfit.problem.problem import Run
from tvpfit.progress import Progress
from tvpfit.solve.plant import WHEN

# Intervals between rows are divided until there are so many, which places a peak to a thousandth of the record.
_LEAST_INTERVALS = 500
# A jump is caught between two nodes that are this share of the record apart.
_INSTANT = 1e-8


class Trajectories(NamedTuple):
    """In natural units, and in the thirds of `integrals.py`."""

    nodes: Floats
    points: Floats  # unknowns × members, in working coordinates
    states: Floats  # states × nodes × 3 × members
    curves: dict[str, Floats]  # nodes × 3 × members


def dense_nodes(run: Run) -> Floats:
    rows = run.record.times
    span = run.record.span
    parts = math.ceil(_LEAST_INTERVALS / (len(rows) - 1))
    divided = np.interp(np.arange((len(rows) - 1) * parts + 1) / parts, np.arange(len(rows)), rows)
    # Rows that crowd in one place leave long intervals elsewhere.
    even = np.linspace(0, span, _LEAST_INTERVALS // 5)
    even = even[np.diff(divided)[np.searchsorted(divided, even).clip(1, len(divided) - 1) - 1] > 2 * even[1]]
    jumps = np.append(run.changes[:, WHEN], rows if run.system.counters else [])
    nodes = np.concatenate([rows, divided, even, jumps, jumps + _INSTANT * span])
    return np.unique(nodes[(nodes >= 0) & (nodes <= span)])


def drawn_trajectories(members: Members, rng: np.random.Generator, progress: Progress) -> Iterator[Trajectories]:
    """For some of the members at a time."""
    hypothesis = members.hypothesis
    system = hypothesis.system
    unknowns = hypothesis.unknowns
    nodes = dense_nodes(hypothesis.run)
    regression = None
    if hypothesis.has_random_states:
        regression = regression_with_nodes(hypothesis, trajectory_of(members, progress), nodes, progress)
        nodes = regression.linearisation.nodes
    times = times_of_thirds(nodes)

    for batch in batches(members.size, len(nodes) * (len(system.states) + len(system.curves))):
        some = members.only(batch)
        values = unknowns.natural(some.points)
        curves = {
            curve.name: curve.basis.values(times.ravel(), values[place]).reshape(*times.shape, -1)
            for curve, place in zip(hypothesis.curves, unknowns.places, strict=True)
        }
        if regression:
            states = _smoothed(regression, some.points, curves, rng)
        else:
            states = _integrated(some, times, rng, progress)
        for index, deviation in hypothesis.deviations.items():
            # The curve takes in the run's deviation, which the outputs then must not add again.
            curves[system.curves[index]] += curves[system.curves[deviation]]
            curves[system.curves[deviation]] *= 0
        for name in system.positive.intersection(curves):
            curves[name] = np.exp(np.minimum(curves[name], 300))
        progress.tick()
        yield Trajectories(nodes, some.points, states, curves)


def _smoothed(regression: Regression, points: Floats, curves: dict[str, Floats], rng: np.random.Generator) -> Floats:
    """The states from the simulation smoother, straight between nodes. Its Gaussian processes are added to `curves`."""
    hypothesis = regression.hypothesis
    paths = drawn_paths(regression, points, rng)
    for index, block in regression.space.processes.items():
        curves[hypothesis.system.curves[index]] += paths.thirds(index, block.rows.start)
    working = regression.linearisation.working_states[:, :, None] + paths.states[:, : len(hypothesis.system.states)]
    ends = hypothesis.run.natural_states(working.swapaxes(0, 1))
    starts = np.concatenate([ends[:, :1], ends[:, :-1]], axis=1)
    return np.stack([starts, (starts + ends) / 2, ends], axis=2)


def _integrated(members: Members, times: Floats, rng: np.random.Generator, progress: Progress) -> Floats:
    """Where nothing is random, the unknowns fix the states."""
    hypothesis = members.hypothesis
    stops, places = np.unique(times, return_inverse=True)
    at_origin = members._replace(states=hypothesis.unknowns.starting_states(members.points))
    seen = Runner(at_origin, stops, restarts_at(hypothesis, stops), rng, progress).at(stops)
    return np.asarray(seen[:, : len(hypothesis.system.states)].swapaxes(0, 1)[:, places.reshape(times.shape)])
