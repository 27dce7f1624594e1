"""The states and the walks at any node, given all the data."""

from typing import NamedTuple

import numpy as np

from tvpfit.arrays import Floats, Ints
from tvpfit.basis.walk import Path
from tvpfit.problem.record import Series
from tvpfit.refine.forcing import Batch
from tvpfit.refine.linearise import node_batches
from tvpfit.refine.regression import Regression, starting_errors


class Smoothed(NamedTuple):
    """At some nodes, the filter's states (in working coordinates) are normal about `means + slopes @ change`."""

    point: Floats
    means: Floats
    slopes: Floats
    covariances: Floats

    def roots(self, nodes: Ints) -> Floats:
        """States may differ by many orders of magnitude, so the root is taken of their correlations."""
        covariances = self.covariances[nodes]
        if not covariances.any():
            return covariances
        sds = np.sqrt(np.diagonal(covariances, axis1=1, axis2=2).clip(0))[:, :, None]
        correlations = (covariances / np.maximum(sds * sds.transpose(0, 2, 1), 1e-300)).clip(-1, 1)
        variances, directions = np.linalg.eigh(correlations)
        return np.asarray(sds * directions * np.sqrt(variances.clip(0))[:, None, :] @ directions.transpose(0, 2, 1))

    def sample(self, nodes: Ints, unknowns: Floats, normal: Floats) -> Floats:
        """Nodes × states × members."""
        shared = np.tensordot(self.slopes[nodes], unknowns - self.point[:, None], 1)
        return np.asarray(self.means[nodes, :, None] + shared + self.roots(nodes) @ normal)


def _swept(regression: Regression, nodes: Ints | slice) -> Floats:
    """The states about which the model is linear. Walks and drifts count from 0."""
    own = regression.problem.working_states(regression.track.tape.path[nodes].T).T
    return np.pad(own, [(0, 0), (0, len(regression.space.starts) - own.shape[1])])


def smoothed(regression: Regression, nodes: Ints) -> Smoothed:
    space, count = regression.space, len(regression.point)
    _, errors = space.respond(regression.forcing, starting_errors(space, count + 1), nodes)
    covariances = np.zeros((len(nodes), errors.shape[1], errors.shape[1]))
    if regression.problem.is_stochastic:
        adjoint, predicted = space.look_back(regression.innovations), space.covariances[nodes]
        errors = np.tensordot(errors - predicted @ adjoint.pulls[nodes], regression.mixing, 1)
        free = errors[:, :, count + 1 :]
        covariances = predicted - predicted @ adjoint.weights[nodes] @ predicted + free @ free.transpose(0, 2, 1)
    return Smoothed(
        regression.point, _swept(regression, nodes) - errors[:, :, count], errors[:, :, :count], covariances
    )


class Courses(NamedTuple):
    """Of the filter's states (nodes × states × columns), and of each walk midway between nodes (nodes × columns)."""

    states: Floats
    middles: dict[int, Floats]


def _errors(regression: Regression, batches: list[Batch], starts: Floats) -> Courses:
    """What the smoother misses of each column."""
    space, track = regression.space, regression.track
    rows, errors = space.respond(batches, starts, np.arange(len(track.cells.times)))
    pulls = space.look_back(rows).pulls
    errors -= space.covariances @ pulls
    middles, own = {}, len(regression.problem.system.states)
    for index, (states, intervals, strides, sds, _) in space.walks.items():
        # The pulls on the middle value, and on the new states.
        pulled = np.concatenate([np.zeros_like(pulls[:, :1]), pulls[:, states]], axis=1)
        pulled[:, :2] += np.einsum("ksl,ksc->klc", track.value_effects[index][:, :, 1:], pulls[:, :own])
        before = np.concatenate([errors[:1, states], errors[:-1, states]])
        middles[index] = np.einsum("kl,klc->kc", strides.transitions[intervals.kinds, 0], before)
        middles[index] -= sds[:, None] ** 2 * np.einsum("kl,klc->kc", strides.covariances[intervals.kinds, 0], pulled)
    return Courses(errors, middles)


def _weighted(regression: Regression, weights: Floats) -> tuple[list[Batch], Floats]:
    """The regression's columns under these weights."""
    width = len(regression.point) + 1
    batches = [
        Batch(
            first,
            (pushes.reshape(-1, width) @ weights[:width]).reshape(*pushes.shape[:2], -1),
            direct @ weights[:width],
        )
        for first, pushes, direct in regression.forcing
    ]
    return batches, regression.space.starts @ weights[width:]


def best_course(regression: Regression, point: Floats) -> tuple[Series, dict[int, Path]]:
    """The states at each node in natural units, and each walk's path, given the unknowns."""
    problem, times = regression.problem, regression.track.cells.times
    weights = -regression.mixing[:, : len(point) + 1] @ regression.step_to(point)[:, None]
    states, middles = _errors(regression, *_weighted(regression, weights))
    means = _swept(regression, slice(None)) + states[:, :, 0]
    paths = {i: Path(times, means[:, walk.rows.start], middles[i][:, 0]) for i, walk in regression.space.walks.items()}
    return Series(times, problem.natural_states(means[:, : len(problem.system.states)].T).T), paths


def drawn_courses(regression: Regression, unknowns: Floats, rng: np.random.Generator) -> Courses:
    """A whole course for each member of `unknowns`, by the simulation smoother of Durbin and Koopman (2002)."""
    space, track, own = regression.space, regression.track, len(regression.problem.system.states)
    nodes, states = space.kalman.transitions.shape[:2]
    members = unknowns.shape[1]
    courses = Courses(np.empty((nodes, states, members)), {i: np.empty((nodes, members)) for i in space.walks})
    roots = {index: walk.strides.roots()[walk.intervals.kinds] for index, walk in space.walks.items()}
    for some in node_batches(members, nodes * states):
        width = some.stop - some.start
        free = rng.standard_normal((space.starts.shape[1], width))
        weights = regression.mixing @ np.vstack([unknowns[:, some] - regression.point[:, None], -np.ones(width), free])
        batches, starts = _weighted(regression, weights)
        pushes, direct = np.zeros((nodes, states, width)), np.concatenate([batch.direct for batch in batches])
        pushes[:, :own] = np.concatenate([batch.pushes for batch in batches])
        direct += np.sqrt(space.variances[track.cells.slots, None]) * rng.standard_normal(direct.shape)
        if space.kicks.size:
            pushes += np.sqrt(space.kicks.sum(axis=0))[:, :, None] * rng.standard_normal(pushes.shape)
        kicks = {}
        for index, walk in space.walks.items():
            kicks[index] = (
                walk.sds[:, None, None] * roots[index] @ rng.standard_normal((*roots[index].shape[:2], width))
            )
            pushes[:, walk.rows] += kicks[index][:, 1:]
            pushes[:, :own] += track.value_effects[index][:, :, 1:] @ kicks[index][:, :2]
        errors = _errors(regression, [Batch(0, pushes, direct)], starts)
        courses.states[:, :, some] = _swept(regression, slice(None))[:, :, None] + errors.states
        for index, middles in errors.middles.items():
            courses.middles[index][:, some] = middles + kicks[index][:, 0]
    return courses
