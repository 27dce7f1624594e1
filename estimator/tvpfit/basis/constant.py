"""One number: the level about which a Gaussian process moves."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from tvpfit.arrays import Floats
from tvpfit.basis.base import Basis, signed_sum
from tvpfit.basis.steps import Steps


@dataclass(frozen=True)
class Constant(Basis):
    name = "walk"
    terms: int = 0

    @property
    def size(self) -> int:
        return 1

    def callback(self) -> tuple[int, list[float]]:
        return Steps(0).callback()

    def design(self, times: Floats, shape: Floats) -> Floats:
        return np.ones((len(times), 1))

    def formula(self, parameters: Floats, time: str) -> str:
        return signed_sum(parameters[0], [])

    def resolution(self, shape: Floats) -> float:
        return math.inf

    def plain_factor(self) -> Floats:
        return np.empty((1, 0))

    def settings(self) -> dict[str, Any]:
        return {"basis": self.name}
