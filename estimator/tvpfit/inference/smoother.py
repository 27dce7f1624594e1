"""The smoothed states and Gaussian processes of a linearised run: their means, their covariances, and whole draws.

The filter follows the *error* of its estimate for each column of the design. Less P r, from the backward pass, that is
the smoother's error. For the column of the residuals, minus that error is the change to the smoothed states.
"""

from typing import NamedTuple

import numpy as np

from tvpfit.arrays import Floats, Ints, batches
from tvpfit.inference.design import Batch
from tvpfit.inference.regression import Regression


class Paths(NamedTuple):
    """In working coordinates. The model's own states count from the linearisation, and all other states from 0."""

    states: Floats  # nodes × the filter's states × columns
    middles: dict[int, Floats]  # by curve: its Gaussian process midway between nodes, as nodes × columns

    def thirds(self, curve: int, row: int) -> Floats:
        """Nodes × 3 × columns: a process at the start, middle and end of each interval. `row` is its first state."""
        ends = self.states[:, row]
        return np.stack([np.vstack([ends[:1], ends[:-1]]), self.middles[curve], ends], axis=1)


def smoothed_paths(regression: Regression, column_weights: Floats) -> Paths:
    """The most probable paths for each column of `column_weights`, as `Regression.column_weights` gives them.

    A column whose last weight is 0 leaves out the residuals, and so gives the paths' response to the unknowns alone.
    """
    combined = [_combined(batch, -column_weights) for batch in regression.batches()]
    first_errors = regression.space.start_factor @ (regression.start_weights @ column_weights)
    return _smoother_errors(regression, combined, first_errors)


def drawn_paths(regression: Regression, points: Floats, rng: np.random.Generator) -> Paths:
    """Paths drawn from their posterior, given each column of `points` (unknowns × members).

    This is the simulation smoother of Durbin and Koopman (2002): the smoothed mean, plus the smoother's error on
    simulated noise.
    """
    space = regression.space
    linearisation = regression.linearisation
    nodes = len(linearisation.nodes)
    own = len(regression.hypothesis.system.states)
    members = points.shape[1]
    paths = Paths(np.empty((nodes, space.states, members)), {i: np.empty((nodes, members)) for i in space.processes})
    start_factor = regression.start_information.inverse_factor()
    noise_factors = {
        index: block.sds[:, None, None] * block.discretisation.covariance_factors()[block.intervals.kinds]
        for index, block in space.processes.items()
    }

    for some in batches(members, nodes * space.states):
        width = some.stop - some.start
        weights = np.vstack([regression.point[:, None] - points[:, some], np.ones(width)])
        start_weights = regression.start_weights @ weights
        start_weights += start_factor @ rng.standard_normal(start_weights.shape)
        combined = [_combined(batch, -weights) for batch in regression.batches()]
        state_inputs = np.zeros((nodes, space.states, width))
        state_inputs[:, :own] = np.concatenate([batch.state_inputs for batch in combined])
        cell_inputs = np.concatenate([batch.cell_inputs for batch in combined])

        reading_sds = np.sqrt(space.variances[linearisation.cells.slots, None])
        cell_inputs += reading_sds * rng.standard_normal(cell_inputs.shape)
        if len(space.disturbances):
            state_inputs += np.sqrt(space.disturbances)[:, :, None] * rng.standard_normal(state_inputs.shape)
        process_noise = {}
        for index, block in space.processes.items():
            # Row 0 is the noise in the middle value, and the others are that in the states at the end.
            noise = noise_factors[index] @ rng.standard_normal((*noise_factors[index].shape[:2], width))
            state_inputs[:, block.rows] += noise[:, 1:]
            state_inputs[:, :own] += block.effects[:, :, 1:] @ noise[:, :2]
            process_noise[index] = noise[:, 0]

        drawn = _smoother_errors(regression, [Batch(0, state_inputs, cell_inputs)], space.start_factor @ start_weights)
        paths.states[:, :, some] = drawn.states
        for index, middles in drawn.middles.items():
            paths.middles[index][:, some] = middles + process_noise[index]
    return paths


def _combined(batch: Batch, weights: Floats) -> Batch:
    nodes, states, width = batch.state_inputs.shape
    state_inputs = (batch.state_inputs.reshape(-1, width) @ weights).reshape(nodes, states, -1)
    return Batch(batch.first_node, state_inputs, batch.cell_inputs @ weights)


def _smoother_errors(regression: Regression, inputs: list[Batch], first_errors: Floats) -> Paths:
    space = regression.space
    linearisation = regression.linearisation
    own = len(regression.hypothesis.system.states)
    innovations, errors = space.forward(inputs, first_errors, np.arange(len(linearisation.nodes)))
    if not len(space.covariances):
        return Paths(errors, {})
    adjoint = space.backward(innovations, information=False).states
    errors -= space.covariances @ adjoint

    # The middle value is no state. It follows from the states before it, and from the smoothed noise Q r.
    middles = {}
    for index, (rows, intervals, discretisation, sds, effects) in space.processes.items():
        noise_adjoint = np.concatenate([np.zeros_like(adjoint[:, :1]), adjoint[:, rows]], axis=1)
        noise_adjoint[:, :2] += effects[:, :, 1:].mT @ adjoint[:, :own]
        before = np.concatenate([errors[:1, rows], errors[:-1, rows]])
        carried = np.einsum("kl,klc->kc", discretisation.transitions[intervals.kinds, 0], before)
        noise = np.einsum("kl,klc->kc", discretisation.covariances[intervals.kinds, 0], noise_adjoint)
        middles[index] = carried - sds[:, None] ** 2 * noise
    return Paths(errors, middles)


class Marginals(NamedTuple):
    """Given the unknowns, the states at some nodes are normal about `means + gradients @ (unknowns − point)`."""

    point: Floats
    means: Floats  # nodes × states, in working coordinates
    gradients: Floats  # nodes × states × unknowns
    covariances: Floats  # nodes × states × states

    def of_states(self, rows: Ints) -> "Marginals":
        return Marginals(
            self.point, self.means[:, rows], self.gradients[:, rows], self.covariances[:, rows[:, None], rows]
        )

    def sample(self, nodes: Ints, points: Floats, normal: Floats) -> Floats:
        """Nodes × states × members, from unknowns × members and standard normal states × members."""
        sample = self.means[nodes, :, None] + np.tensordot(self.gradients[nodes], points - self.point[:, None], 1)
        covariances = self.covariances[nodes]
        if not covariances.any():
            return np.asarray(sample)
        # States may differ by many orders of magnitude, so the square root is taken of their correlations.
        sds = np.sqrt(np.diagonal(covariances, axis1=1, axis2=2).clip(0))[:, :, None]
        correlations = (covariances / np.maximum(sds * sds.mT, 1e-300)).clip(-1, 1)
        variances, directions = np.linalg.eigh(correlations)
        factors = sds * directions * np.sqrt(variances.clip(0))[:, None, :] @ directions.mT
        return np.asarray(sample + factors @ normal)


def marginals(regression: Regression, nodes: Ints) -> Marginals:
    space = regression.space
    starts = space.start_factor.shape[1]
    first_errors = np.zeros((space.states, starts + len(regression.point) + 1))
    first_errors[:, :starts] = space.start_factor
    innovations, errors = space.forward(regression.batches(), first_errors, nodes)
    covariances = np.zeros((len(nodes), space.states, space.states))
    if len(space.covariances):
        observable = regression.observable_space
        adjoint = observable.backward(innovations)
        start_factor = regression.start_information.inverse_factor()
        for some in batches(len(nodes), space.states**2):
            # m = m⁻ + P r,   P = P − P N P.   r and N are over the observable states, and so is one side of each P.
            predicted = space.covariances[nodes[some]]
            cross = observable.dynamics.projected(predicted)
            errors[some] -= cross.mT @ adjoint.states[nodes[some]]
            covariances[some] = predicted - cross.mT @ adjoint.state_information[nodes[some]] @ cross
            spread = np.tensordot(errors[some, :, :starts], start_factor, 1)
            covariances[some] += spread @ spread.mT
        # The start weights are at their best for each column, and uncertain about that by the `spread`.
        errors = errors[:, :, starts:] - np.tensordot(errors[:, :, :starts], regression.start_weights, 1)
    means = -errors[:, :, -1]
    means[:, : len(regression.hypothesis.system.states)] += regression.linearisation.working_states[nodes]
    return Marginals(regression.point, means, errors[:, :, :-1], covariances)
