"""The one optimiser: Newton's method in a trust region (Nocedal and Wright, 2006, chapter 4).

It maximises over the unknowns, over the hyperparameters and over roughness profiles. Each of those supplies a gradient
and an information matrix, so a step is that of Gauss-Newton or of Fisher scoring.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Generic, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from tvpfit.arrays import Floats

# A point counts as the optimum if that is less than one posterior sd away, which is a gain of one half.
_NEAR = 0.5


class Factorised(Protocol):
    def solve(self, right: Floats) -> Floats: ...


class Information(Protocol):
    def factorised(self, damping: float = 0.0) -> Factorised:
        """Of the matrix plus `damping` times the identity."""


@dataclass(frozen=True)
class Quadratic:
    """A model of the gain from a step s: gradient · s − ½ sᵀ information s."""

    gradient: Floats
    information: Information

    @cached_property
    def _undamped(self) -> tuple[Factorised, Floats]:
        factorised = self.information.factorised()
        return factorised, factorised.solve(self.gradient)

    @property
    def remaining_gain(self) -> float:
        """What a full Newton step promises."""
        _, step = self._undamped
        return float(self.gradient @ step) / 2

    def step_within(self, radius: float) -> tuple[Floats, float]:
        """The Levenberg-Marquardt step that is about `radius` long at most, and what it promises (Moré, 1978)."""
        factorised, step = self._undamped
        damping = 0.0
        for _ in range(30):
            length = float(np.linalg.norm(step))
            if length <= 1.1 * radius:
                break
            direction = step / length
            damping += (length / radius - 1) / float(direction @ factorised.solve(direction))
            factorised = self.information.factorised(damping)
            step = factorised.solve(self.gradient)
        return step, float(self.gradient @ step + damping * step @ step) / 2


class Iterate(Protocol):
    """A point of the function that is maximised. Its coordinates are scaled so that 1 is a long way."""

    @property
    def value(self) -> float: ...

    @property
    def quadratic(self) -> Quadratic: ...

    def moved(self, step: Floats) -> Self | None:
        """None if the function has no value there."""


Point = TypeVar("Point", bound=Iterate)


class Optimum(NamedTuple, Generic[Point]):
    point: Point
    converged: bool


def maximise(
    start: Point,
    *,
    tolerance: float,
    most_trials: int,
    follows_ridges: bool = False,
    is_hopeless: Callable[[list[float]], bool] | None = None,
) -> Optimum[Point]:
    """Climb until a Newton step would gain less than `tolerance`. The result is the best point that was seen.

    `is_hopeless` is shown the value after each trial, and may end the climb. With `follows_ridges`, a step that falls
    off a curved ridge gets a second-order correction; that costs a gradient at each poor trial.
    """
    here = start
    radius = 2 + math.sqrt(len(here.quadratic.gradient))
    values = [here.value]
    rejections = 0
    for _ in range(most_trials):
        if here.quadratic.remaining_gain <= tolerance or (is_hopeless and is_hopeless(values)):
            break
        step, promised = here.quadratic.step_within(radius)
        length = float(np.linalg.norm(step))
        there = here.moved(step)
        if there and follows_ridges:
            there = _corrected(there, here.value + promised / 2, length / 2)
        gain = there.value - here.value if there else -math.inf
        radius = _next_radius(radius, length, gain / promised)

        rejections += 1
        if there and gain > 0:
            here = there
            rejections = 0
        values.append(here.value)
        # What is left to gain is lost in the function's own noise.
        if promised < tolerance / 10 or (rejections > 1 and here.quadratic.remaining_gain < _NEAR):
            break
    return Optimum(here, here.quadratic.remaining_gain < max(_NEAR, tolerance))


def _corrected(trial: Point, wanted: float, radius: float) -> Point:
    """If a trial falls short of the `wanted` value, and a short step from it promises to make that up, take it too."""
    if trial.value >= wanted:
        return trial
    step, promised = trial.quadratic.step_within(radius)
    if trial.value + promised < wanted:
        return trial
    corrected = trial.moved(step)
    return corrected if corrected and corrected.value > trial.value else trial


def _next_radius(radius: float, length: float, ratio: float) -> float:
    """After a step of this length, which gained `ratio` of what it promised."""
    if not ratio >= 0.2:
        return length / 3
    if ratio < 0.6:
        return length
    if abs(ratio - 1) < 0.01:
        # The function is as good as quadratic.
        return max(radius, 10 * length)
    return max(radius, 2.5 * length)
