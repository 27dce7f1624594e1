"""One step of the Dormand-Prince 5(4) pair."""

import numpy as np

from tvpfit.compiled import inlined, invoke
from tvpfit.solve.plant import Lanes, Plant, combine, enter

_TIMES = np.array([0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1])
_WEIGHTS = np.array(
    [
        [0, 0, 0, 0, 0, 0],
        [1 / 5, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    ]
)
# The fifth-order result less the fourth, over the last stage's weight in that difference.
_LAST = -1 / 40
_ERROR = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525]) / _LAST
_BETWEEN_LAST_TWO = _WEIGHTS[6] - _WEIGHTS[5]


@inlined
def explicit_step(plant: Plant, lanes: Lanes, n: int, piece: int, elapsed: float, step: float) -> float:
    """From the slope in stage 0: the new states in `trial`, their slope in stage 6, and the error in stage 7.

    Returns the factor by which that error is to be multiplied.
    """
    stages = lanes.stages
    time = 0.0
    for stage in range(1, 7):
        combine(lanes.trial, lanes.states, stages, _WEIGHTS[stage], stage, step, n)
        if stage < 6:
            time = enter(plant, lanes, n, piece, elapsed + _TIMES[stage] * step)
        invoke(plant.slope, time, n, lanes.trial, lanes.parameters, stages[stage])
    combine(stages[7], stages[6], stages, _ERROR, 6, 1.0, n)
    return _LAST * step


@inlined
def at_stability_limit(plant: Plant, lanes: Lanes, lane: int) -> bool:
    """The last two stages share a time, so their difference measures step × the fastest rate. The limit is 3.3."""
    slopes = states = 0.0
    for row in range(len(lanes.states)):
        scale = abs(lanes.trial[row, lane]) + plant.sizes[row]
        apart = 0.0
        for stage in range(6):
            apart += _BETWEEN_LAST_TWO[stage] * lanes.stages[stage, row, lane]
        slopes += ((lanes.stages[6, row, lane] - lanes.stages[5, row, lane]) / scale) ** 2
        states += (apart / scale) ** 2
    return slopes > 2.0**2 * states
