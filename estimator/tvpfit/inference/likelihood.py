"""The likelihood of a run's readings at a linearisation, as the normal readings that the Kalman filter takes.

A count, a reading at a limit, or one whose sd follows the value, is replaced by its working response. Gauss-Newton is
then Fisher scoring, and the filter and the smoother stay as they are.
"""

import math
from typing import NamedTuple

import numpy as np

from tvpfit.arrays import Floats
from tvpfit.draws import generator
from tvpfit.inference.linearise import Linearisation
from tvpfit.noise.column import Column
from tvpfit.problem.hypothesis import Hypothesis
from tvpfit.problem.measured import column_of

# The step of a finite difference by a constant, in its prior's sds.
_STEP = 1e-6


class Readings(NamedTuple):
    """By slot. Near the linearisation, log likelihood ≈ `log_constant` − ½ Σ (residual − change)² / variance."""

    residuals: Floats
    variances: Floats
    log_constant: float
    # What turns the logarithm of a working sd into that of the noise itself. They differ at limits and far off.
    log_sd_offsets: Floats | float


def readings_of(hypothesis: Hypothesis, linearisation: Linearisation, point: Floats) -> Readings:
    record = hypothesis.record
    sds = hypothesis.noise.sd
    variances = np.repeat(sds**2, record.counts)
    log_constants = -record.counts * np.log(math.sqrt(2 * math.pi) * sds)
    if not hypothesis.special:
        return Readings(linearisation.residuals, variances, log_constants.sum() - record.log_jacobian, 0.0)

    residuals = linearisation.residuals.copy()
    log_sd_offsets = np.zeros(len(residuals))
    for index, column in special_columns(hypothesis, linearisation, point).items():
        block = record.blocks[index]
        means = linearisation.predictions[block]
        residuals[block], variances[block], log_constants[index] = column.working_response(means)
        log_sd_offsets[block] = np.log(column.family.variance(means) / variances[block]) / 2
    return Readings(residuals, variances, log_constants.sum() - record.log_jacobian, log_sd_offsets)


def special_columns(hypothesis: Hypothesis, linearisation: Linearisation, point: Floats) -> dict[int, Column]:
    """The columns whose noise is not plainly normal, by their index."""
    constants = hypothesis.unknowns.constants_at(point)
    states = hypothesis.noise.states or states_in_noise(hypothesis, linearisation)
    return {index: column_of(hypothesis, index, constants, states) for index in hypothesis.special}


def states_in_noise(hypothesis: Hypothesis, linearisation: Linearisation) -> dict[str, Floats]:
    """At each row's time: the states that an sd depends on, and the model values of the columns that it names."""
    record = hypothesis.record
    states = hypothesis.system.states
    seen = {}
    for name in hypothesis.names_in_noise.intersection(states):
        rows = np.searchsorted(linearisation.nodes, record.times)
        seen[name] = linearisation.sensitivities.states[rows, states.index(name)]
    for index, (name, series) in enumerate(record.columns.items()):
        if name in hypothesis.names_in_noise and name not in seen:
            means = linearisation.predictions[record.blocks[index]]
            if record.cells.relative[index]:
                means = np.exp(means)
            seen[name] = np.interp(record.times, series.times, means)
    return seen


def noise_constants_gram(hypothesis: Hypothesis, linearisation: Linearisation, point: Floats) -> Floats | None:
    """What the size of the residuals says of constants that an sd depends on, laid out as a regression's Gram matrix.

    With the standardised residuals z, the information is Σ (1 + z²) ∂log σ ∂log σᵀ. Fisher's has 2 in place of 1 + z²,
    which would overshoot without bound from an sd that is far too small.
    """
    record = hypothesis.record
    unknowns = hypothesis.unknowns
    places = [unknowns.names.index(name) for name in hypothesis.run.constants if name in record.names_in_noise]
    if not places:
        return None
    steps = np.array([_STEP * unknowns.scalars[place].sd for place in places])
    perturbed = []
    for place, step in zip(places, steps, strict=True):
        moved = point.copy()
        moved[place] += step
        perturbed.append(special_columns(hypothesis, linearisation, moved))

    gram = np.zeros((len(point) + 1, len(point) + 1))
    for index, column in special_columns(hypothesis, linearisation, point).items():
        means = linearisation.predictions[record.blocks[index]]
        variances = column.family.variance(means) + np.zeros(len(means))
        log_likelihood = column.log_likelihoods(means).sum()
        gradient = np.array([each[index].log_likelihoods(means).sum() - log_likelihood for each in perturbed]) / steps
        log_sd_derivatives = np.array([np.log(each[index].family.variance(means) / variances) for each in perturbed])
        log_sd_derivatives /= 2 * steps[:, None]
        weights = 1 + linearisation.residuals[record.blocks[index]] ** 2 / variances * (column.sides == 0)
        gram[np.ix_(places, places)] += log_sd_derivatives * weights @ log_sd_derivatives.T
        gram[places, -1] += gradient
    gram[-1] = gram[:, -1]
    return gram


def quantile_residuals(column: Column, index: int, means: Floats) -> Floats:
    """The uniform numbers are the same for every job, as they only break ties."""
    return column.quantile_residuals(means, generator(index, 6).random(len(means)))
