"""Evaluates a point by integration."""

import math

from tvpfit.arrays import Floats
from tvpfit.problem.problem import Problem
from tvpfit.progress import Progress
from tvpfit.refine.forcing import Forcing
from tvpfit.refine.linearise import follow
from tvpfit.refine.regression import Regression


class Sweeper:
    """A wild trial may not take far more steps than the ones before it."""

    def __init__(self, progress: Progress, finest: float = math.inf) -> None:
        self.progress, self.finest, self.usual_steps = progress, finest, math.inf

    def __call__(self, problem: Problem, point: Floats, guide: Problem | None = None) -> Regression | None:
        """With a `guide`, the trajectory is that problem's."""
        most = min(30 * self.usual_steps + 20_000, 2_000_000 + 3_000 * len(problem.record.times))
        track = follow(guide or problem, point, self.progress, finest=self.finest, most_steps=most)
        if track is None:
            return None
        self.usual_steps = track.steps
        regression = Regression.of(Forcing(track, problem, point, self.progress))
        return regression if regression.is_finite else None
