"""A level and its jumps: c0 + c1 [t > τ1] + c2 [t > τ2] + …, with the change points τ as the shape."""

import math
from dataclasses import dataclass

import numpy as np

from tvpfit.arrays import Floats
from tvpfit.basis.base import Basis, signed_sum
from tvpfit.compiled import LANES, Pointer, address_of


def _curve(time: float, lanes: int, settings: Pointer, parameters: Pointer, out: Pointer) -> None:
    changes = int(settings[0])
    for lane in range(lanes):
        out[lane] = parameters[lane]
    for change in range(1, changes + 1):
        for lane in range(lanes):
            if time > parameters[(changes + change) * LANES + lane]:
                out[lane] += parameters[change * LANES + lane]


@dataclass(frozen=True)
class Steps(Basis):
    name = "steps"
    jumps = True
    terms: int

    @property
    def size(self) -> int:
        return self.terms + 1

    @property
    def shape_names(self) -> list[str]:
        return [f"change{number}" for number in range(1, self.terms + 1)]

    def callback(self) -> tuple[int, list[float]]:
        return address_of(_curve), [self.terms]

    def design(self, times: Floats, shape: Floats) -> Floats:
        return np.column_stack([np.ones(len(times)), times[:, None] > shape])

    def values(self, times: Floats, samples: Floats) -> Floats:
        total = np.tile(samples[0], (len(times), 1))
        for jump, change in zip(samples[1 : self.size], samples[self.size :], strict=True):
            total += jump * (times[:, None] > change)
        return total

    def moments(self, starts: Floats, stops: Floats, parameters: Floats) -> Floats:
        """In closed form, as quadrature cannot see a jump. Moving one is an impulse at its time."""
        jumps = parameters[1 : self.size]
        changes = parameters[self.size :]
        passed = stops[:, None] > changes
        moments = np.zeros((len(stops), 4, len(parameters)))
        moments[:, 0, 0] = moments[:, 3, 0] = 1
        moments[:, 0, 1 : self.size] = moments[:, 3, 1 : self.size] = passed
        within, which = np.nonzero(passed & (starts[:, None] <= changes))
        widths = np.maximum(stops - starts, 1e-300)[within]
        u = 2 * (changes[which] - starts[within]) / widths - 1
        impulse = -jumps[which] / widths
        moments[within, :3, 1 + which] = np.array([(1 - u) / 2, 0.75 * (1 - u**2), 1.25 * u * (1 - u**2)]).T
        moments[within, :3, self.size + which] = (impulse * np.array([u**0, 3 * u, 7.5 * u**2 - 2.5])).T
        return moments

    def formula(self, parameters: Floats, time: str) -> str:
        steps = [f"where({time} > {change!r}, 1, 0)" for change in parameters[self.size :].tolist()]
        return signed_sum(parameters[0], list(zip(parameters[1 : self.size], steps, strict=True)))

    def resolution(self, shape: Floats) -> float:
        return math.inf

    def plain_factor(self) -> Floats:
        return np.eye(self.size)[:, 1:]
