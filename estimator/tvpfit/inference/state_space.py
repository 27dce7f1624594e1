"""All that is random in a linearised run, as the states of one Kalman filter.

The states are those of the model's `Dynamics`, then those of each Gaussian process, then those of the sensors' errors.
They all start at exactly 0. How the processes and errors begin is left to *start columns* with standard normal weights,
because a wide starting covariance would cost the smoother most of its digits.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tvpfit.arrays import Floats, Ints
from tvpfit.basis.matern import Discretisation, Intervals
from tvpfit.inference.design import Batch
from tvpfit.inference.dynamics import Dynamics
from tvpfit.inference.kalman import Adjoint, Kalman, backward_pass, couple_process, covariance_pass, forward_pass
from tvpfit.inference.linearise import Linearisation
from tvpfit.inference.sensor_errors import sensor_errors
from tvpfit.problem.hypothesis import Hypothesis
from tvpfit.solve.ensemble import ABSOLUTE, RELATIVE

_NO_NODES = np.empty(0, dtype=np.int64)


class ProcessBlock(NamedTuple):
    """One Gaussian process among the states."""

    rows: slice
    intervals: Intervals
    discretisation: Discretisation
    sds: Floats  # by interval
    effects: Floats  # of its values on the model's states, as `Linearisation.value_effects` has them


@dataclass(frozen=True)
class StateSpace:
    dynamics: Dynamics
    kalman: Kalman
    variances: Floats  # of the readings, by slot
    covariances: Floats  # nodes × states × states, predicted; no rows if the states are certain
    start_factor: Floats  # states × start columns
    processes: dict[int, ProcessBlock]  # by curve
    # Nodes × states: the variances of process noise and of the sensors' errors. No rows if there are none. Reduced
    # dynamics have correlated process noise, which is not in here.
    disturbances: Floats

    @property
    def states(self) -> int:
        return len(self.start_factor)

    def forward(self, batches: Iterable[Batch], first_errors: Floats, kept: Ints = _NO_NODES) -> tuple[Floats, Floats]:
        """The standardised innovations by slot, and the filter's predicted errors at the `kept` nodes.

        `first_errors` (states × columns) is where each column starts. The batches drive the last columns.
        """
        innovations = np.empty((len(self.variances), first_errors.shape[1]))
        kept_errors = np.empty((len(kept), *first_errors.shape))
        errors = np.empty((2, *first_errors.shape))
        errors[0] = first_errors
        places = _NO_NODES
        if len(kept):
            places = np.full(len(self.kalman.transitions), -1)
            places[kept] = np.arange(len(kept))
        for batch in batches:
            forward_pass(self.kalman, *batch, errors, innovations, places, kept_errors)
        return innovations, kept_errors

    def backward(self, innovations: Floats, information: bool = True) -> Adjoint:
        nodes = len(self.kalman.transitions)
        states = self.states
        adjoint = Adjoint(
            states=np.zeros((nodes, states, innovations.shape[1])),
            state_information=np.zeros((nodes if information else 0, states, states)),
            cells=np.empty(innovations.shape),
            cell_information=np.empty(len(innovations)),
        )
        spare = np.empty((states, states))
        backward_pass(self.kalman, np.ascontiguousarray(innovations), adjoint, spare, np.zeros(states))
        return adjoint


def state_space(
    hypothesis: Hypothesis, linearisation: Linearisation, dynamics: Dynamics, variances: Floats
) -> StateSpace:
    """With its gains found. `variances` are those of the readings."""
    cells = linearisation.cells
    own = dynamics.states
    if not hypothesis.needs_kalman_filter:
        no_rows = np.empty((0, own))
        matrices = (dynamics.transitions, dynamics.measurements)
        kalman = Kalman(cells.starts, cells.slots, *matrices, no_rows, np.sqrt(variances))
        return StateSpace(dynamics, kalman, variances, np.empty((0, own, own)), np.empty((own, 0)), {}, no_rows)

    errors = list(sensor_errors(hypothesis, cells.times))
    nodes = len(cells.times)
    process_states = sum(process.order for process in hypothesis.processes.values())
    states = own + process_states + sum(error.states for error in errors)
    transitions = np.zeros((nodes, states, states))
    transitions[:, :own, :own] = dynamics.transitions[:, :, :own]
    measurements = np.zeros((len(variances), states))
    measurements[:, :own] = dynamics.measurements[:, :own]
    start_factor = np.zeros((states, process_states))

    blocks = {}
    covariances = None
    first = own
    for index, process in hypothesis.processes.items():
        rows = slice(first, first + process.order)
        first = rows.stop
        intervals, discretisation = linearisation.discretised(process)
        effects = dynamics.projected(linearisation.value_effects[index])
        blocks[index] = ProcessBlock(rows, intervals, discretisation, process.sds(intervals.middles), effects)
        added = process_covariances(blocks[index], transitions)
        covariances = added if covariances is None else covariances + added
        on_states, on_cells = linearisation.curve_effects(index)
        measurements[:, rows.start] = on_cells
        start_factor[rows, rows.start - own : rows.stop - own] = process.start_factor()
        if hypothesis.run.start.rest:
            # A model that starts at rest does so under the first value of the process.
            start_factor[:own] += np.outer(dynamics.projected(on_states[0])[:, 0], start_factor[rows.start])
    if covariances is None:
        covariances = np.zeros((nodes, states, states))

    disturbances = np.empty((0, states))
    if errors or hypothesis.process_noise.any():
        elapsed = np.diff(cells.times, prepend=0.0)
        disturbances = np.zeros((nodes, states))
        process_variances = _process_variances(hypothesis, linearisation.sensitivities.states, elapsed)
        if dynamics.projection is None:
            disturbances[:, :own] = process_variances
        elif process_variances.any():
            covariances[:, :own, :own] += (dynamics.projection * process_variances[:, None]) @ dynamics.projection.T
        for error in errors:
            rows = slice(first, first + error.states)
            first = rows.stop
            transitions[:, rows, rows] = error.transitions
            disturbances[:, rows.start] = error.variances
            measurements[:, rows] = error.loadings[cells.columns]
            own_columns = np.pad(error.start_factor, [(rows.start, states - rows.stop), (0, 0)])
            start_factor = np.hstack([start_factor, own_columns])
        covariances[:, np.arange(states), np.arange(states)] += disturbances

    gains = np.empty(measurements.shape)
    kalman = Kalman(cells.starts, cells.slots, transitions, measurements, gains, np.empty(len(variances)))
    covariance_pass(kalman, variances, covariances, np.zeros((2, states, states)))
    return StateSpace(dynamics, kalman, variances, covariances, start_factor, blocks, disturbances)


def process_covariances(block: ProcessBlock, transitions: Floats) -> Floats:
    """The noise that a curve's Gaussian process adds to all states: nodes × states × states.

    The process's part of `transitions` is filled in on the way.
    """
    covariances = np.zeros(transitions.shape)
    kinds = block.intervals.kinds
    couple_process(block.effects, block.rows.start, kinds, *block.discretisation, transitions, covariances)
    covariances *= (block.sds**2)[:, None, None]
    return covariances


def _process_variances(hypothesis: Hypothesis, states: Floats, elapsed: Floats) -> Floats:
    """Nodes × states, in working coordinates: absolute noise on a logarithm is a share of the value, and vice versa."""
    absolute = hypothesis.process_noise[ABSOLUTE] ** 2 * elapsed[:, None]
    relative = hypothesis.process_noise[RELATIVE] ** 2 * elapsed[:, None]
    logged = hypothesis.system.logged
    absolute[:, logged] = np.log1p(absolute[:, logged] / states[:, logged] ** 2)
    return np.asarray(absolute + np.where(logged, relative, relative * states**2))
