"""Constants that a run with unknown curves is not asked about: those of a calibration, and priors that it overrules.

A curve that may take any shape can make up for nearly any constant, so what the run says of them is mostly the curve's
prior, and on a real rig the model's error. Both would pull them far off.
"""

from dataclasses import replace

import numpy as np

from tvpfit.arrays import Floats
from tvpfit.problem.priors import Scalar, links_of, natural
from tvpfit.problem.problem import Problem
from tvpfit.refine.local import LocalPosterior
from tvpfit.solve.ensemble import BOUNDED

# In sds of its prior. A constant that was drawn from that lies further out once in 400 times.
_FAR = 3.0


def with_normal_priors(problem: Problem) -> dict[str, Scalar]:
    return {name: each for name, each in problem.constants.items() if each.kind < BOUNDED}


def overruled(fit: LocalPosterior) -> dict[str, float]:
    """The constants that lie far outside a normal prior, though there is a walk to make up for them in every column."""
    problem = fit.problem
    priors = with_normal_priors(problem) if len(problem.walks) >= len(problem.record.columns) else {}
    places = {name: problem.names.index(name) for name in priors}
    far = [name for name, prior in priors.items() if abs(fit.mean[places[name]] - prior.centre) > _FAR * prior.sd]
    return {name: float(natural(problem.links, fit.mean)[places[name]]) for name in far}


def holding(problem: Problem, held: dict[str, Scalar]) -> Problem:
    """With these constants known."""
    scalars = list(held.values())
    values = natural(links_of(scalars, [-1] * len(held)), np.array([each.centre for each in scalars]))
    constants = {name: each for name, each in problem.constants.items() if name not in held}
    return replace(problem, constants=constants, known=problem.known | dict(zip(held, values.tolist(), strict=True)))


def with_their_doubt(fit: LocalPosterior, held: dict[str, Scalar], root: Floats) -> LocalPosterior:
    """With the `held` constants among the unknowns again. `root` has a row for each."""
    before = fit.problem
    constants = before.constants | {name: each._replace(sd=0.0) for name, each in held.items()}
    constants = {name: constants[name] for name in before.system.constants if name in constants}
    rows = dict(zip(held, root, strict=True))
    known = {name: value for name, value in before.known.items() if name not in held}
    doubt = np.array([rows.get(name, np.zeros(root.shape[1])) for name in constants])
    problem = replace(before, constants=constants, known=known, held=doubt, marginal_shift=0.0)
    spread = np.eye(len(problem.names))[:, [problem.names.index(name) for name in before.names]]
    own = spread[problem.constant_places, before.constant_places]
    return replace(
        fit,
        problem=replace(problem, marginal_shift=own @ (before.marginal_shift + np.zeros(own.shape[1]))),
        mean=np.where(spread.any(axis=1), spread @ fit.mean, problem.centre),
        root=spread @ fit.root,
        information=spread @ fit.information @ spread.T,
        scaling=fit.scaling @ own.T,
    )
