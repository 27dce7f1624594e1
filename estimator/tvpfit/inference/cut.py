"""Constants beside a curve of free shape: a cut posterior (Plummer, 2015).

Such a curve can make up for nearly any constant. What the data then seem to say of the constant is only how typical a
curve it needs. On a real drive, which is no Gaussian process, that is false knowledge, and it grows with the rows.

So the constants are learnt from what no curve at all could explain, such as a second column or a run in which the curve
does not act. They are then held, and their doubt is added to the bands. Where nothing is left to learn from, they keep
their priors. A curve of few degrees of freedom is no free shape, and beside it the constants are learnt in full.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from tvpfit.arrays import Floats
from tvpfit.basis.matern import Discretisation, Intervals, Matern
from tvpfit.inference.cholesky import Cholesky
from tvpfit.inference.coordinates import Coordinates, Part
from tvpfit.inference.fit import JointFit, summarised
from tvpfit.inference.laplace import Constants, laplace
from tvpfit.inference.linear_posterior import coordinates_at, linear_posterior
from tvpfit.inference.mode import moved_to
from tvpfit.inference.refine import regressions_at
from tvpfit.inference.regression import Regression
from tvpfit.problem.hypothesis import Hypothesis
from tvpfit.progress import Progress

# An unconstrained curve has an sd of this many times its size times √rows. Making up for a constant then costs it
# less than a thousandth of a nat.
_UNCONSTRAINED = 30.0
# A positive curve cannot make up for everything. A change of this root mean square in its logarithm, beyond that of its
# level, has peaks as large as the curve itself, and any more would take it below 0.
_ROOM_ABOVE_ZERO = 0.25
_MOST_ROUNDS = 4
# In the constants' sds.
_SETTLED = 0.2
# No constant is put further out in its prior than this many sds at one step.
_FARTHEST = 6.0


@dataclass(frozen=True)
class _Unconstrained(Matern):
    """An independent value at each node, joined by straight lines: one degree of freedom for each row."""

    def discretised(self, intervals: Intervals) -> Discretisation:
        kinds = len(intervals.halves)
        transitions = np.tile([[0.5], [0.0]], (kinds, 1, 1))
        return Discretisation(transitions, np.tile([[0.25, 0.5], [0.5, 1.0]], (kinds, 1, 1)))


def with_constants_cut(fit: JointFit, curves: Collection[str], progress: Progress) -> JointFit | None:
    """Gauss-Newton steps of the constants with these `curves` unconstrained take turns with fits of the curves."""
    regressions = regressions_at(fit.hypotheses, fit.trajectories, progress)
    if regressions is None:
        return None
    held = [each.hypothesis.held for each in regressions]
    uncut = [each.point for each in regressions]
    approximation = None
    for _ in range(_MOST_ROUNDS):
        learnt = _learnt_constants(regressions, curves, uncut)
        if learnt is None:
            break
        points, doubts = learnt
        steps = [point - each.point for point, each in zip(points, regressions, strict=True)]
        sds = [np.linalg.norm(doubt, axis=1) for doubt in doubts]
        if approximation and all((np.abs(step) <= _SETTLED * sd).all() for step, sd in zip(steps, sds, strict=True)):
            break
        moved = moved_to(regressions, points, most_passes=8)
        if moved is None:
            break
        approximation = laplace(moved, Constants.FIXED)
        regressions = list(approximation.evidence.regressions)
        held = [_rows_by_name(each.hypothesis, doubt) for each, doubt in zip(regressions, doubts, strict=True)]
    if approximation is None:
        return None
    holding = [
        replace(each, hypothesis=replace(each.hypothesis, held=own))
        for each, own in zip(regressions, held, strict=True)
    ]
    return summarised(laplace(holding, Constants.FIXED))


def _learnt_constants(
    regressions: list[Regression], curves: Collection[str], uncut: list[Floats]
) -> tuple[list[Floats], list[Floats]] | None:
    """By run: its point with the constants as unconstrained curves leave them, and a factor of their covariance.

    `uncut` are the points of the first fit, at which every positive curve is known to stay above 0.
    """
    constants = coordinates_at(regressions, Part.CONSTANTS)
    position = constants.position([each.point for each in regressions])
    gram = _gram_on_constants(regressions, curves, constants, _UNCONSTRAINED)
    if gram is None:
        return None
    information = gram[:-1, :-1]
    gradient = gram[:-1, -1]

    has_positive = any(each.hypothesis.system.positive.intersection(curves) for each in regressions)
    above_zero = _gram_on_constants(regressions, curves, constants, _ROOM_ABOVE_ZERO) if has_positive else None
    if above_zero is not None:
        # What that adds is a pseudo-reading of the first fit's constants. It does not grow with the rows.
        gradient = gradient + (above_zero[:-1, :-1] - information) @ (constants.position(uncut) - position)
        information = above_zero[:-1, :-1]

    posterior = Cholesky.of(information + np.eye(constants.size))
    position = position + posterior.solve(gradient - position)
    return constants.points(position.clip(-_FARTHEST, _FARTHEST)), constants.changes(posterior.inverse_factor())


def _gram_on_constants(
    regressions: list[Regression], curves: Collection[str], constants: Coordinates, log_room: float
) -> Floats | None:
    freed = [each.under(_unconstrained(each, curves, log_room)) for each in regressions]
    if not all(freed):
        return None
    unconstrained = [each for each in freed if each]
    posterior = linear_posterior(unconstrained, coordinates_at(unconstrained, Part.ALL_BUT_CONSTANTS))
    return posterior.marginal_gram(constants.changes(np.eye(constants.size)))


def _unconstrained(regression: Regression, curves: Collection[str], log_room: float) -> Hypothesis:
    """A change of a curve by its *room*, in the root mean square, costs half a nat however many rows there are."""
    hypothesis = regression.hypothesis
    for index, name in enumerate(hypothesis.system.curves):
        if name not in curves or not hypothesis.process_of(index):
            continue
        room = log_room
        if name not in hypothesis.system.positive:
            room = _UNCONSTRAINED * float(np.abs(regression.linearisation.curve_moments[:, index, 3]).max())
        sd = room * math.sqrt(len(hypothesis.record.times))
        # The timescale matters only to a shared process, whose knots it makes independent.
        timescale = hypothesis.record.spacing / 100
        hypothesis = hypothesis.with_process(index, _Unconstrained(order=1, sd=sd, timescale=timescale))
    return hypothesis


def _rows_by_name(hypothesis: Hypothesis, doubt: Floats) -> dict[str, Floats]:
    """The rows of the newly held constants, in columns after those of any that were held before."""
    earlier = max(map(len, hypothesis.held.values()), default=0)
    rows = {name: np.pad(row, (0, doubt.shape[1])) for name, row in hypothesis.held.items()}
    for place, name in enumerate(hypothesis.run.constants, len(hypothesis.run.initial)):
        rows.setdefault(name, np.pad(doubt[place], (earlier, 0)))
    return rows
