"""One step of RODAS, the L-stable Rosenbrock 4(3) method of Hairer and Wanner, for stiff systems.

Each stage solves (I / (γh) − J) k = f(x + Σ a k) + Σ c k / h + h d ∂f/∂t.
"""

import numpy as np

from tvpfit.arrays import Floats
from tvpfit.compiled import inlined, invoke
from tvpfit.model.sparsity import Sparsity
from tvpfit.solve.plant import PIECE_STOP, Lanes, Plant, combine, copy_rows, enter

_GAMMA = 0.25
_TIMES = np.array([0, 0.386, 0.21, 0.63, 1, 1])
_D = np.array([0.25, -0.1043, 0.1035, -0.0362, 0, 0])
_FIFTH = [1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950]
_A = np.array(
    [
        [0, 0, 0, 0, 0, 0],
        [1.544, 0, 0, 0, 0, 0],
        [0.9466785280815826, 0.2557011698983284, 0, 0, 0, 0],
        [3.314825187068521, 2.896124015972201, 0.9986419139977817, 0, 0, 0],
        [*_FIFTH, 0, 0],
        [*_FIFTH, 1, 0],
        [*_FIFTH, 1, 1],
    ]
)
_C = np.array(
    [
        [0, 0, 0, 0, 0, 0],
        [-5.6688, 0, 0, 0, 0, 0],
        [-2.430093356833875, -0.2063599157091915, 0, 0, 0, 0],
        [-0.1073529058151375, -9.594562251023355, -20.47028614809616, 0, 0, 0],
        [7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160, 0, 0],
        [8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136, -6.058818238834054, 0],
    ]
)


@inlined
def _subtract_product(out: Floats, left: Floats, right: Floats, n: int) -> None:
    for lane in range(n):
        out[lane] -= left[lane] * right[lane]


@inlined
def _factorise(sparsity: Sparsity, matrix: Floats, n: int) -> None:
    """LU in place, with the diagonal inverted. `matrix` is stored entries × lanes.

    Pivoting would differ by lane and stop vectorisation. A bad pivot shows as an error, and a shorter step cures it.
    """
    starts, columns, entries = sparsity
    for row in range(len(entries)):
        diagonal = entries[row, row]
        for lower in range(starts[row], diagonal):
            pivot = columns[lower]
            inverse = entries[pivot, pivot]
            for lane in range(n):
                matrix[lower, lane] *= matrix[inverse, lane]
            for upper in range(inverse + 1, starts[pivot + 1]):
                _subtract_product(matrix[entries[row, columns[upper]]], matrix[lower], matrix[upper], n)
        for lane in range(n):
            matrix[diagonal, lane] = 1 / matrix[diagonal, lane]


@inlined
def _solve(sparsity: Sparsity, matrix: Floats, vector: Floats, n: int) -> None:
    starts, columns, entries = sparsity
    for row in range(len(entries)):
        for lower in range(starts[row], entries[row, row]):
            _subtract_product(vector[row], matrix[lower], vector[columns[lower]], n)
    for row in range(len(entries) - 1, -1, -1):
        diagonal = entries[row, row]
        for upper in range(diagonal + 1, starts[row + 1]):
            _subtract_product(vector[row], matrix[upper], vector[columns[upper]], n)
        for lane in range(n):
            vector[row, lane] *= matrix[diagonal, lane]


@inlined
def implicit_step(plant: Plant, lanes: Lanes, n: int, piece: int, elapsed: float, step: float) -> float:
    """The new states in `trial`, and their error in stage 7. Returns a bound on the system's fastest rate."""
    stages = lanes.stages
    matrix = lanes.matrix
    count = len(lanes.states)
    drift = stages[6]
    # ∂f/∂t by a one-sided difference of second order, since the piece may end at a jump.
    ahead = min(max(1e-3 * step, 1e-12 * abs(lanes.window[PIECE_STOP])), step / 2)
    for point in range(2, -1, -1):
        time = enter(plant, lanes, n, piece, elapsed + point * ahead)
        invoke(plant.slope, time, n, lanes.states, lanes.parameters, stages[point])
    for row in range(count):
        for lane in range(n):
            here = stages[0, row, lane]
            drift[row, lane] = (2 * (stages[1, row, lane] - here) - (stages[2, row, lane] - here) / 2) / ahead
    for entry in range(len(matrix)):
        for lane in range(n):
            matrix[entry, lane] = 0
    invoke(plant.jacobian, time, n, lanes.states, lanes.parameters, matrix)
    for entry in range(len(matrix)):
        for lane in range(n):
            value = matrix[entry, lane]
            # A root's slope is infinite at 0, where the root itself is fine.
            matrix[entry, lane] = -value if abs(value) < 1e300 else 0.0
    fastest = 0.0
    for row in range(count):
        diagonal = plant.sparsity.entries[row, row]
        for lane in range(n):
            fastest = max(fastest, count * abs(matrix[diagonal, lane]))
            matrix[diagonal, lane] += 1 / (_GAMMA * step)
    _factorise(plant.sparsity, matrix, n)
    for stage in range(7):
        if stage:
            combine(lanes.trial, lanes.states, stages, _A[stage], stage, 1.0, n)
            if stage == 6:
                break
            time = enter(plant, lanes, n, piece, elapsed + _TIMES[stage] * step)
            invoke(plant.slope, time, n, lanes.trial, lanes.parameters, stages[7])
            combine(stages[stage], stages[7], stages, _C[stage], stage, 1 / step, n)
        for row in range(count):
            for lane in range(n):
                stages[stage, row, lane] += step * _D[stage] * drift[row, lane]
        _solve(plant.sparsity, matrix, stages[stage], n)
    copy_rows(stages[7], stages[5], n)
    return fastest
