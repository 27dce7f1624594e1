"""Errors of the readings that are not independent, each as a few states of the Kalman filter."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tvpfit.arrays import Floats
from tvpfit.problem.hypothesis import Hypothesis


class SensorError(NamedTuple):
    """Its states follow e_k = A_k e_(k−1) + q_k, and the noise q enters the first state alone."""

    transitions: Floats  # A: nodes × states × states
    variances: Floats  # of q, by node
    loadings: Floats  # columns × states: what each state adds to a column's readings
    start_factor: Floats  # states × start columns

    @property
    def states(self) -> int:
        return len(self.start_factor)


def sensor_errors(hypothesis: Hypothesis, nodes: Floats) -> Iterator[SensorError]:
    noise = hypothesis.noise
    for column in np.flatnonzero(noise.correlated_sd).tolist():
        loadings = np.zeros((len(noise.kinds), 1))
        loadings[column] = noise.correlated_sd[column]
        if window := noise.kinds[column].window:
            yield _moving_average(window, loadings, nodes, hypothesis.record.times)
        else:
            yield _autoregression(noise.correlation_time[column], loadings, nodes)
    if noise.common.any():
        # It is drawn anew at each node.
        yield SensorError(np.zeros((len(nodes), 1, 1)), np.ones(len(nodes)), noise.common[:, None], np.empty((1, 0)))


def _autoregression(correlation_time: float, loadings: Floats, nodes: Floats) -> SensorError:
    """An Ornstein-Uhlenbeck process with an sd of 1: a = exp(−Δt/τ), and var q = 1 − a²."""
    lengths = np.diff(nodes, prepend=0.0) / correlation_time
    return SensorError(np.exp(-lengths)[:, None, None], -np.expm1(-2 * lengths), loadings, np.ones((1, 1)))


def _moving_average(window: int, loadings: Floats, nodes: Floats, rows: Floats) -> SensorError:
    """The states are the last raw errors. At each row they move one place along, and a new one comes in."""
    is_row = np.isin(nodes, rows[1:])
    transitions = np.where(is_row[:, None, None], np.eye(window, k=-1), np.eye(window))
    averaged = loadings.repeat(window, axis=1) / math.sqrt(window)
    return SensorError(transitions, is_row.astype(np.float64), averaged, np.eye(window))
