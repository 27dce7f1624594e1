"""A *drift*: a slow error that the model leaves in a column's residuals, and that the bands then allow for.

It is an AR(1) process, with the covariance σ² exp(−|t − t′|/τ).
"""

from dataclasses import replace

import numpy as np

from tvpfit.inference.fit import JointFit, RunFit
from tvpfit.inference.refine import best_of, refit
from tvpfit.noise.logger import rough_noise
from tvpfit.problem.hypothesis import Hypothesis
from tvpfit.progress import Progress

# Its two hyperparameters take dozens of regressions, which beside more unknowns than this would take minutes.
_MOST_UNKNOWNS = 400


def _drifting_columns(fit: RunFit) -> list[bool]:
    """By column, where such an error is allowed too."""
    hypothesis = fit.hypothesis
    # A Gaussian process for the curve would trade against it without limit.
    possible = len(fit.mean) <= _MOST_UNKNOWNS and not hypothesis.processes
    allowed = hypothesis.record.may_drift
    return [possible and own and verdict.drifts for own, verdict in zip(allowed, fit.verdicts, strict=True)]


def shows_drift(fit: JointFit) -> bool:
    """Whether a run that has no drift yet shows one."""
    return any(any(_drifting_columns(each)) and not each.hypothesis.noise.correlated_sd.any() for each in fit.runs)


def with_drift_guess(fit: RunFit) -> Hypothesis:
    """With a first guess at a drift in each column whose residuals show one."""
    hypothesis = fit.hypothesis
    noise = hypothesis.noise
    record = hypothesis.record
    if noise.correlated_sd.any():
        return hypothesis
    shows = np.array(_drifting_columns(fit))
    misfits = np.array([max(verdict.misfit, 1.0) for verdict in fit.verdicts])
    # The error could take the white noise for its own too. It has to leave half of what differences of residuals show.
    white = np.array([rough_noise(residuals) for residuals in fit.residuals]) * noise.sd
    return hypothesis.with_noise(
        floors=np.maximum(noise.floors, shows * white / 2),
        correlated_sd=shows * misfits * noise.sd,
        correlation_time=np.full(len(shows), min(5 * record.spacing, record.span / 5)),
    )


def _without_needless_drift(fit: RunFit) -> Hypothesis:
    """A drift may have been allowed for at an earlier, worse fit."""
    hypothesis = fit.hypothesis
    noise = hypothesis.noise
    if not noise.drift_sd.any() or any(verdict.drifts for verdict in fit.verdicts):
        return hypothesis
    floors = np.minimum(noise.floors, hypothesis.record.noise_floors)
    return replace(hypothesis, noise=replace(noise.without_drift(), floors=floors))


def with_drift_if_needed(fit: JointFit, progress: Progress) -> JointFit:
    white = [_without_needless_drift(each) for each in fit.runs]
    if any(new is not old for new, old in zip(white, fit.hypotheses, strict=True)):
        return refit(white, fit.trajectories, progress) or fit
    if not shows_drift(fit):
        return fit
    correlated = refit([with_drift_guess(each) for each in fit.runs], fit.trajectories, progress)
    return best_of(fit, correlated) or fit
