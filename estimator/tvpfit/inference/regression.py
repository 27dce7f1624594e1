"""One linearised run as a linear regression on its unknowns, with all that is random integrated out.

The Kalman filter turns the design matrix into standardised innovations, which are independent:

    e(point + δ) ≈ e(point) − J δ ~ N(0, I).

The weights s of the start columns B are integrated out here too. For each column x of (J, e) they are
s = (I + BᵀB)⁻¹ Bᵀ x, which leaves the rows x − B s and, for their prior, the further rows s.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tvpfit.arrays import Floats
from tvpfit.inference.cholesky import Cholesky
from tvpfit.inference.design import Batch, Design
from tvpfit.inference.likelihood import Readings, noise_constants_gram, readings_of
from tvpfit.inference.linearise import Effort, Linearisation, Trajectory, linearise
from tvpfit.inference.state_space import StateSpace, state_space
from tvpfit.problem.hypothesis import Hypothesis
from tvpfit.progress import Progress

# Rows of more numbers than this take over 60 MB.
_MANY_NUMBERS = 2**23


@dataclass(frozen=True)
class Regression:
    hypothesis: Hypothesis
    design: Design
    readings: Readings
    observable_space: StateSpace  # enough for the innovations and for their derivatives
    _rows: list[Floats]  # `rows`, unless they have been let go
    gram: Floats  # of `rows` and of `start_weights`: JᵀJ is the information, and Jᵀe the gradient
    start_columns: Floats  # B
    start_weights: Floats  # s, for each column
    start_information: Cholesky  # of I + BᵀB
    # By how much the log likelihood may be off, where the iterated smoother has not settled.
    linearisation_error: float = 0.0

    @property
    def point(self) -> Floats:
        return self.design.point

    @property
    def linearisation(self) -> Linearisation:
        return self.design.linearisation

    @cached_property
    def space(self) -> StateSpace:
        """With all of the model's states."""
        dynamics = self.linearisation.dynamics
        if self.observable_space.dynamics is dynamics:
            return self.observable_space
        return state_space(self.hypothesis, self.linearisation, dynamics, self.readings.variances)

    @property
    def rows(self) -> Floats:
        """Slots × (unknowns + 1): (J, e), less what the start columns explain."""
        if not self._rows:
            again = regression_on(self.design, self.hypothesis)
            assert again
            self._rows.append(again.rows)
        return self._rows[0]

    def let_rows_go(self) -> None:
        """On a long record they are half of its memory, and are rarely needed again once a trial step is made."""
        if self._rows and self._rows[0].size > _MANY_NUMBERS:
            self._rows.clear()

    def column_weights(self, point: Floats) -> Floats:
        """Those for which `rows @ weights` are the innovations at `point`."""
        weights = np.ones(len(point) + 1)
        weights[:-1] = self.point - point
        return weights

    def innovations(self, point: Floats) -> Floats:
        """The standardised innovations at a point, followed by the weights of the start columns."""
        weights = self.column_weights(point)
        return np.concatenate([self.rows @ weights, self.start_weights @ weights])

    def log_likelihood(self, point: Floats) -> float:
        """With all that is random at its most probable. `log_volume` is what integrating over it takes away."""
        innovations = self.innovations(point)
        return float(self.readings.log_constant - innovations @ innovations / 2)

    @cached_property
    def log_volume(self) -> float:
        """½ Σ log(S/R) + ½ log det(I + BᵀB)."""
        if not self.hypothesis.needs_kalman_filter:
            return 0.0
        variance_ratios = self.observable_space.kalman.innovation_sds**2 / self.readings.variances
        return float(np.log(variance_ratios).sum() / 2 + self.start_information.log_diagonal.sum())

    def log_sds(self) -> Floats:
        """The logarithms of the sds by which `innovations` are standardised."""
        of_cells = np.log(self.observable_space.kalman.innovation_sds) + self.readings.log_sd_offsets
        return np.concatenate([of_cells, self.start_information.log_diagonal])

    def batches(self) -> Iterable[Batch]:
        return _with_working_response(self.design, self.linearisation, self.readings)

    def under(self, hypothesis: Hypothesis) -> "Regression | None":
        """The same design under other priors, noise or Gaussian processes."""
        if hypothesis.noise is self.hypothesis.noise and _same_processes(hypothesis, self.hypothesis):
            return replace(self, hypothesis=hypothesis)
        if _has_one_sd(hypothesis) and _has_one_sd(self.hypothesis):
            return self._rescaled(hypothesis)
        return regression_on(self.design, hypothesis, self.linearisation_error)

    def _rescaled(self, hypothesis: Hypothesis) -> "Regression | None":
        """Innovations are in units of the one sd. On a series of hundreds of terms this saves most of the work."""
        ratio = self.hypothesis.noise.sd[0] / hypothesis.noise.sd[0]
        gram = ratio**2 * self.gram
        readings = readings_of(hypothesis, self.linearisation, self.point)
        if _has_overflowed(gram, readings):
            return None
        space = state_space(hypothesis, self.linearisation, self.observable_space.dynamics, readings.variances)
        rows = [ratio * each for each in self._rows]
        return replace(self, hypothesis=hypothesis, readings=readings, observable_space=space, _rows=rows, gram=gram)


def _has_one_sd(hypothesis: Hypothesis) -> bool:
    """Whether all that is random is white, normal noise of one size."""
    return len(hypothesis.noise.sd) == 1 and not (hypothesis.needs_kalman_filter or hypothesis.special)


def _has_overflowed(gram: Floats, readings: Readings) -> bool:
    return not (gram.trace() < 1e200 and math.isfinite(readings.log_constant))


def _same_processes(one: Hypothesis, other: Hypothesis) -> bool:
    return all(one.processes.get(index) is other.processes.get(index) for index in range(len(one.curves)))


def regression_at(
    hypothesis: Hypothesis,
    trajectory: Trajectory,
    progress: Progress,
    effort: Effort = Effort(),  # noqa: B008
    further_nodes: Floats | None = None,
) -> Regression | None:
    """Integrate, linearise and filter. None if the trajectory cannot be followed."""
    linearisation = linearise(hypothesis, trajectory, progress, effort, further_nodes)
    if linearisation is None:
        return None
    return regression_on(Design(linearisation, hypothesis.unknowns, trajectory.point), hypothesis)


def regression_on(design: Design, hypothesis: Hypothesis, linearisation_error: float = 0.0) -> Regression | None:
    """Filter a design. None if the numbers overflow."""
    linearisation = design.linearisation
    readings = readings_of(hypothesis, linearisation, design.point)
    space = state_space(hypothesis, linearisation, linearisation.observable_dynamics, readings.variances)
    starts = space.start_factor.shape[1]
    first_errors = np.zeros((space.states, starts + len(design.point) + 1))
    first_errors[:, :starts] = space.start_factor
    batches = _with_working_response(design.observable(), linearisation, readings)
    innovations, _ = space.forward(batches, first_errors)
    linearisation.progress.tick(_filter_work(len(linearisation.nodes), space.states, first_errors.shape[1]))

    gram = innovations.T @ innovations
    if _has_overflowed(gram, readings):
        return None
    start_information = Cholesky.of(gram[:starts, :starts] + np.eye(starts))
    start_weights = start_information.solve(gram[:starts, starts:])
    rows = innovations
    if starts:
        # Taken from the rows and not as a difference of Gram matrices, which would lose twice the digits.
        rows = innovations[:, starts:] - innovations[:, :starts] @ start_weights
        gram = rows.T @ rows + start_weights.T @ start_weights

    if hypothesis.record.names_in_noise:
        from_noise = noise_constants_gram(hypothesis, linearisation, design.point)
        if from_noise is not None:
            gram = gram + from_noise
        if not math.isfinite(gram.sum()):
            return None
    start_columns = innovations[:, :starts].copy()
    parts = ([rows], gram, start_columns, start_weights, start_information)
    return Regression(hypothesis, design, readings, space, *parts, linearisation_error)


def _filter_work(nodes: int, states: int, columns: int) -> float:
    """In the units of `Progress.work`, as measured."""
    return 200 + nodes * (states**2 * (states + columns) / 1_000 + columns**2 / 20_000 + 0.1)


def _with_working_response(
    design: Iterable[Batch], linearisation: Linearisation, readings: Readings
) -> Iterable[Batch]:
    """The design, with working residuals in place of the plain ones."""
    if readings.residuals is linearisation.residuals:
        yield from design
        return
    corrections = (readings.residuals - linearisation.residuals)[linearisation.cells.slots]
    for batch in design:
        first_cell = linearisation.cells.starts[batch.first_node]
        cell_inputs = batch.cell_inputs.copy()
        cell_inputs[:, -1] += corrections[first_cell : first_cell + len(cell_inputs)]
        yield batch._replace(cell_inputs=cell_inputs)
