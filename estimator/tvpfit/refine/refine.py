"""From a rough guess to the posterior, with the whole record."""

import math

from tvpfit.arrays import Floats
from tvpfit.problem.problem import Problem
from tvpfit.progress import Progress
from tvpfit.refine.anneal import anneal
from tvpfit.refine.iterate import iterate
from tvpfit.refine.local import LocalPosterior


def refine(problem: Problem, start: Floats, progress: Progress, expected: float = math.inf) -> LocalPosterior | None:
    """None if no trajectory could be followed. `expected` is the log evidence that a linear model promised."""
    return iterate(problem, start, progress) if problem.walks else anneal(problem, start, progress, expected)
