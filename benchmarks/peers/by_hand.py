"""A Numba kernel fused by hand for this one job: no parsing, no error control, no history, no bands."""

import numba
import numpy as np

from benchmarks.oscillator import OBSERVATION_SD, PROCESS_SD_PER_STEP
from benchmarks.peers.shared import WAVES, first_ensemble, rk4
from tvpfit.arrays import Floats
from tvpfit.draws import fast_normal, generator

_rk4 = numba.njit(rk4, fastmath=True, inline="always")


@numba.njit(fastmath=True)
def _rows(z: Floats, first: int, readings: Floats, waves: Floats, draws: Floats) -> None:
    members = z.shape[1]
    forces, work = np.empty((3, members)), np.empty((4, members))
    for row in range(first, first + len(draws)):
        noise = draws[row - first]
        if row:
            forces[:] = 0
            for stage in range(3):
                for term in range(7):
                    weight = waves[row - 1, stage, term]
                    for i in range(members):
                        forces[stage, i] += weight * z[2 + term, i]
            for i in range(members):
                p, v = _rk4(z[0, i], z[1, i], forces[0, i], forces[1, i], forces[2, i])
                z[0, i], z[1, i] = p + PROCESS_SD_PER_STEP * noise[0, i], v + PROCESS_SD_PER_STEP * noise[1, i]
        for state in range(2):
            mean, reading = z[state].mean(), readings[state, row]
            for i in range(members):
                work[state, i] = z[state, i] - mean
                work[2 + state, i] = reading + OBSERVATION_SD * noise[2 + state, i] - z[state, i]
        a = b = d = 0.0
        for i in range(members):
            a, b, d = a + work[0, i] ** 2, b + work[0, i] * work[1, i], d + work[1, i] ** 2
        a, d = a + (members - 1) * OBSERVATION_SD**2, d + (members - 1) * OBSERVATION_SD**2
        for entry in range(9):
            with_p = with_v = 0.0
            for i in range(members):
                with_p, with_v = with_p + z[entry, i] * work[0, i], with_v + z[entry, i] * work[1, i]
            gain_p, gain_v = (with_p * d - with_v * b) / (a * d - b * b), (with_v * a - with_p * b) / (a * d - b * b)
            for i in range(members):
                z[entry, i] += gain_p * work[2, i] + gain_v * work[3, i]


def run(readings: Floats, members: int, seed: int) -> Floats:
    """With tvpfit's own random draws, which are the fastest that we know."""
    rng, rows = generator(seed, 0), readings.shape[1]
    ensemble, batch = np.ascontiguousarray(first_ensemble(members, rng).T), max(2**14 // members, 1)
    for first in range(0, rows, batch):
        draws = fast_normal(rng, 4 * min(batch, rows - first), members).reshape(-1, 4, members)
        _rows(ensemble, first, readings, WAVES, draws)
    return np.asarray(ensemble[2:].mean(axis=1))
