"""The whole filter as one jitted scan, in double precision like the others."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.oscillator import OBSERVATION_SD, PROCESS_SD_PER_STEP
from benchmarks.peers.shared import WAVES, rk4
from tvpfit.arrays import Floats

jax.config.update("jax_enable_x64", True)


def _update(ensemble: Any, reading: Any, draws: Any) -> Any:
    anomalies = ensemble - ensemble.mean(axis=1, keepdims=True)
    covariance = anomalies @ anomalies[:2].T / (ensemble.shape[1] - 1)
    (a, b), (_, d) = covariance[:2] + OBSERVATION_SD**2 * jnp.eye(2)
    gain = covariance @ jnp.array([[d, -b], [-b, a]]) / (a * d - b * b)
    return ensemble + gain @ (reading[:, None] + OBSERVATION_SD * draws - ensemble[:2])


def _step(ensemble: Any, given: Any) -> tuple[Any, None]:
    waves, reading, key = given
    draws = jax.random.normal(key, (4, ensemble.shape[1]))
    states = jnp.stack(rk4(ensemble[0], ensemble[1], *(waves @ ensemble[2:]))) + PROCESS_SD_PER_STEP * draws[:2]
    return _update(ensemble.at[:2].set(states), reading, draws[2:]), None


@partial(jax.jit, static_argnums=1)
def _filter(readings: Any, members: int, seed: int) -> Any:
    keys = jax.random.split(jax.random.key(seed), readings.shape[1] + 1)
    draws = jax.random.normal(keys[0], (4, members))
    ensemble = jnp.vstack([1 + 0.5 * draws[:2], jax.random.uniform(keys[1], (7, members), minval=-2, maxval=10)])
    ensemble, _ = jax.lax.scan(
        _step, _update(ensemble, readings[:, 0], draws[2:]), (WAVES[:-1], readings.T[1:], keys[2:])
    )
    return ensemble[2:].mean(axis=1)


def run(readings: Floats, members: int, seed: int) -> Floats:
    return np.asarray(_filter(readings, members, seed))
