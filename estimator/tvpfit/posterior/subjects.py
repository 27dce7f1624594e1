"""The subject of a run, and other subjects of the same population."""

import numpy as np

from tvpfit.arrays import Floats
from tvpfit.draws import matched_normal
from tvpfit.posterior.members import Members
from tvpfit.problem.hypothesis import Hypothesis
from tvpfit.problem.population import own_curve_of
from tvpfit.spec.experiment import Subject


def as_subject(members: Members, subject: Subject, rng: np.random.Generator) -> Members:
    """What was the run's own is 0 for the `typical` subject, and is drawn afresh for a `new` one. The states stay."""
    hypothesis = members.hypothesis
    unknowns = hypothesis.unknowns
    points = members.points.copy()
    own = np.zeros(unknowns.count, dtype=bool)
    for place, typical in unknowns.ties.items():
        points[place] = points[typical]
        own[place] = True
    for index in hypothesis.deviations.values():
        points[unknowns.places[index]] = 0.0
        own[unknowns.places[index]] = True
    if subject == "new":
        factor = unknowns.factor[own]
        factor = factor[:, factor.any(axis=0)]
        points[own] += factor @ matched_normal(factor.shape[1], members.size, rng)
    return members._replace(points=points)


def own_curves(hypothesis: Hypothesis, curves: list[Floats], seen: Floats) -> list[Floats]:
    """The bands of the curves, with the run's own in place of the common part of each that is partly shared."""
    curves = list(curves)
    for index in hypothesis.deviations:
        output = hypothesis.system.observables.index(own_curve_of(hypothesis.curves[index].name))
        curves[index] = seen[:, :, output]
    return curves
