"""The model for peers that work on NumPy arrays, or on JAX's."""

from typing import Any

import numpy as np

from benchmarks.oscillator import DAMPING, MASS, STEP, STIFFNESS, TIMES
from tvpfit.arrays import Floats

_PHASES = (TIMES[:, None, None] + STEP * np.array([0, 0.5, 1])[:, None]) * np.arange(1, 4) / 3
# The basis at the start, middle and end of each row's step, worked out once for all: rows × 3 × 7.
WAVES = np.ones((len(TIMES), 3, 7))
WAVES[..., 1::2], WAVES[..., 2::2] = np.sin(_PHASES), np.cos(_PHASES)


def first_ensemble(members: int, rng: np.random.Generator) -> Floats:
    """Members × (p, v, seven coefficients)."""
    return np.hstack([rng.normal(1, 0.5, (members, 2)), rng.uniform(-2, 10, (members, 7))])


def rk4(p: Any, v: Any, start: Any, middle: Any, end: Any) -> tuple[Any, Any]:
    """One step, given the force at its start, middle and end."""
    a1 = (start - DAMPING * v - STIFFNESS * p) / MASS
    v2 = v + STEP / 2 * a1
    a2 = (middle - DAMPING * v2 - STIFFNESS * (p + STEP / 2 * v)) / MASS
    v3 = v + STEP / 2 * a2
    a3 = (middle - DAMPING * v3 - STIFFNESS * (p + STEP / 2 * v2)) / MASS
    v4 = v + STEP * a3
    a4 = (end - DAMPING * v4 - STIFFNESS * (p + STEP * v3)) / MASS
    return p + STEP / 6 * (v + 2 * v2 + 2 * v3 + v4), v + STEP / 6 * (a1 + 2 * a2 + 2 * a3 + a4)


def moved(ensemble: Floats, row: int) -> Floats:
    """One member or many, a step on from `row`."""
    result = ensemble.copy()
    result[..., 0], result[..., 1] = rk4(ensemble[..., 0], ensemble[..., 1], *(WAVES[row] @ ensemble[..., 2:].T))
    return result
