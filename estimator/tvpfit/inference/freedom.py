"""How many effective degrees of freedom a fit has spent, on each reading and on each Gaussian process.

One backward pass gives both. It also gives the derivative of the log evidence by any variance in the filter (Koopman
and Shephard, 1992): by the log sd of a disturbance with covariance Q, that is rᵀ Q r − tr(N Q).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tvpfit.arrays import Floats, batches
from tvpfit.inference.kalman import Adjoint
from tvpfit.inference.regression import Regression
from tvpfit.inference.state_space import process_covariances


class ProcessUse(NamedTuple):
    """By node, for the noise of one process in the interval that ends there."""

    freedom: Floats  # tr(N Q)
    energy: Floats  # rᵀ Q r: the smoothed noise, squared and in units of its variance


@dataclass(frozen=True)
class Freedom:
    """Of one run, whose unknowns are normal about `mean` with the covariance factor `factor`."""

    regression: Regression
    mean: Floats
    factor: Floats

    @cached_property
    def columns(self) -> Floats:
        """The innovations of each way in which the fit is free, and last those that it leaves."""
        regression = self.regression
        # One posterior sd along each start weight and each column of the factor.
        of_starts = regression.start_columns @ regression.start_information.inverse_factor()
        weights = np.column_stack([np.pad(self.factor, [(0, 1), (0, 0)]), regression.column_weights(self.mean)])
        return np.hstack([of_starts, regression.rows @ weights])

    @cached_property
    def adjoint(self) -> Adjoint:
        """For the same columns, over the states of the regression's `observable_space`."""
        return self.regression.observable_space.backward(self.columns)

    @cached_property
    def leverages(self) -> Floats:
        """By slot: how far the fit follows that very reading, 1 − R D."""
        if not self.regression.hypothesis.needs_kalman_filter:
            rows = self.regression.rows
            free = (rows[batch, :-1] @ self.factor for batch in batches(*rows.shape))
            return np.concatenate([np.vecdot(each, each) for each in free]).clip(0, 1)
        adjoints = self.adjoint.cells[:, :-1]
        information = self.adjoint.cell_information - np.vecdot(adjoints, adjoints)
        return np.asarray(1 - self.regression.readings.variances * information).clip(0, 1)

    def smoothed_readings(self) -> Floats:
        """By slot: the model's value given all the data, which is the working reading less R u."""
        regression = self.regression
        residuals = self.columns[:, -1] * np.sqrt(regression.readings.variances)
        if regression.hypothesis.needs_kalman_filter:
            residuals = self.adjoint.cells[:, -1] * regression.readings.variances
        return np.asarray(regression.linearisation.predictions + regression.readings.residuals - residuals)

    def of_process(self, index: int) -> ProcessUse:
        regression = self.regression
        space = regression.observable_space
        block = space.processes[index]
        free = self.adjoint.states[:, :, :-1]
        adjoint = self.adjoint.states[:, :, -1]
        information = self.adjoint.state_information - free @ free.mT
        covariances = process_covariances(block, np.empty(information.shape))

        # The first interval is empty. In its place stands the start of the process, but for a first value that has an
        # sd of its own.
        process = regression.hypothesis.processes[index]
        first = block.rows.start - space.dynamics.states
        start_factor = space.start_factor[:, first : first + process.order - bool(process.start_sd)]
        covariances[0] = start_factor @ start_factor.T

        freedom = np.einsum("kij,kij->k", covariances, information)
        energy = np.vecdot(np.matvec(covariances, adjoint), adjoint)
        return ProcessUse(freedom, energy)

    def of_curve(self, index: int) -> float:
        """Of its series and its Gaussian process together."""
        regression = self.regression
        place = regression.hypothesis.unknowns.places[index]
        # The trace of the curve's block of the hat matrix, Σ JᵀJ.
        total = np.vdot(self.factor[place], regression.gram[place, :-1] @ self.factor)
        if index in regression.observable_space.processes:
            total += self.of_process(index).freedom.sum()
        return max(float(total), 1e-3)
