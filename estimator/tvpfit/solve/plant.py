"""A system as kernels see it, and its evaluation on one block of lanes.

Every array here has the lanes on its last axis. Times count from the origin.
"""

from typing import NamedTuple

import numpy as np

from tvpfit.arrays import Flags, Floats, Ints
from tvpfit.compiled import LANES, inlined, invoke
from tvpfit.model.sparsity import Sparsity

# The columns of Plant.curves.
ADDRESS, SETTINGS, FIRST_ROW, FIRST_JUMP, JUMPS = range(5)
# The entries of Lanes.window.
PIECE_START, PIECE_STOP, PROBE_MIDDLE, PROBE_WIDTH, SHARED_CURVES = range(5)
# The columns of Plant.changes: the time, the event, the state, whether it is added to, and the amount as a row among
# the amounts' or else -1 and a number. Last comes the row of the event's lag among the amounts, or -1.
WHEN, EVENT, STATE, ADDS, AMOUNT, NUMBER, LAG = range(7)
# A positive state is kept above this share of its size.
LEAST = 1e-14
# After this many steps over one piece, the lanes that hold it back are given up.
MOST_STEPS = 200_000


class Plant(NamedTuple):
    slope: int
    jacobian: int
    outputs: int
    events: int
    sparsity: Sparsity
    integrator: int
    origin: float
    first_input: int  # rows of Lanes.parameters: constants, inputs, curves' values, curves' parameters
    curves: Ints
    settings: Floats
    knots: Floats  # where an input or the equations may jump or bend; the first is before any time
    inputs: Floats  # knots × inputs: the value just after each knot
    input_slopes: Floats
    tolerance: float
    sizes: Floats  # a typical value of each state, below which its error is absolute
    logged: Flags
    counted: Flags
    rough: bool  # whether the equations are discontinuous somewhere
    stops: int  # the rows of Lanes.events that are times. Lags follow, and then the amounts of events
    delayed: Ints  # the input of each delay
    first_delayed: int  # among the parameters
    jumps: Floats  # the knots at which an input jumps
    changes: Floats
    event_lags: int  # so many of the last amounts are lags of events
    frozen: bool  # whether time stands still at the origin, for the model to come to rest
    most_steps: int = MOST_STEPS


class Lanes(NamedTuple):
    """Working memory. A lane whose first state is NaN is lost, and is ignored."""

    states: Floats
    parameters: Floats
    trial: Floats
    stages: Floats
    errors: Floats
    matrix: Floats  # the entries that `Plant.sparsity` lists
    seen: Floats  # states and outputs
    # A parabola that each lane adds to each curve, as Legendre coefficients: curves × 3 × lanes, or no curves at all.
    # These are the last rows of `parameters`.
    probes: Floats
    window: Floats
    events: Floats  # first the times, in the equations' own `t`, at which each lane has to stop


def lanes_for(
    sparsity: Sparsity,
    observables: int,
    parameters: Floats,
    probed_curves: int = 0,
    events: int = 0,
    shared: bool = False,
) -> Lanes:
    """With `shared`, all lanes take their curves from the first, but for the parabolas."""
    states = len(sparsity.entries)
    rows = np.zeros((len(parameters) + 3 * probed_curves, LANES))
    rows[: len(parameters)] = parameters[:, None]
    return Lanes(
        states=np.zeros((states, LANES)),
        parameters=rows,
        trial=np.zeros((states, LANES)),
        stages=np.zeros((8, states, LANES)),
        errors=np.zeros(LANES),
        matrix=np.zeros((len(sparsity.columns), LANES)),
        seen=np.zeros((observables, LANES)),
        probes=rows[len(parameters) :].reshape(probed_curves, 3, LANES),
        window=np.array([0.0, 0.0, 0.0, 1.0, shared]),
        events=np.zeros((events, LANES)),
    )


@inlined
def piece_at(knots: Floats, time: float) -> int:
    """The last knot at or before `time`."""
    low = 0
    high = len(knots)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if knots[middle] <= time else (low, middle)
    return low


@inlined
def set_drivers(plant: Plant, lanes: Lanes, n: int, piece: int, time: float) -> None:
    """Write the inputs and the curves at `time` into the parameters."""
    parameters = lanes.parameters
    inputs = plant.inputs.shape[1]
    for index in range(inputs):
        value = plant.inputs[piece, index] + plant.input_slopes[piece, index] * (time - plant.knots[piece])
        for lane in range(n):
            parameters[plant.first_input + index, lane] = value
    for index in range(len(plant.delayed)):
        # At the end of a piece, a lagged jump could fall on either side.
        inside = time + 1e-6 * ((lanes.window[PIECE_START] + lanes.window[PIECE_STOP]) / 2 - time)
        which = plant.delayed[index]
        lags = lanes.events[plant.stops + index]
        for lane in range(n):
            then = piece_at(plant.knots, inside - lags[lane]) if not plant.frozen else piece
            since = time - lags[lane] * (not plant.frozen) - plant.knots[then]
            parameters[plant.first_delayed + index, lane] = (
                plant.inputs[then, which] + plant.input_slopes[then, which] * since
            )
    shared = lanes.window[SHARED_CURVES] > 0
    for index in range(len(plant.curves)):
        curve = plant.curves[index]
        out = parameters[plant.first_input + inputs + index]
        settings = plant.settings[curve[SETTINGS] :]
        invoke(curve[ADDRESS], time, 1 if shared else n, settings, parameters[curve[FIRST_ROW]], out)
        if len(lanes.probes):
            first = out[0]
            probe = lanes.probes[index]
            u = 2 * (time - lanes.window[PROBE_MIDDLE]) / lanes.window[PROBE_WIDTH]
            for lane in range(n):
                parabola = probe[0, lane] + u * probe[1, lane] + (1.5 * u * u - 0.5) * probe[2, lane]
                out[lane] = (first if shared else out[lane]) + parabola


@inlined
def lay_probes(lanes: Lanes, start: float, stop: float) -> None:
    """Say which interval the parabolas are over."""
    lanes.window[PROBE_MIDDLE] = (start + stop) / 2
    lanes.window[PROBE_WIDTH] = max(stop - start, 1e-300)


@inlined
def _within(time: float, start: float, stop: float) -> float:
    """At the very end of a piece, a comparison with the time could fall on the far side of a jump."""
    margin = min(1e-15 * max(abs(start), abs(stop)) + 1e-300, (stop - start) / 2)
    return min(max(time, start + margin), stop - margin)


@inlined
def enter(plant: Plant, lanes: Lanes, n: int, piece: int, elapsed: float) -> float:
    """Set the drivers this far into the current piece, and return the `t` that the equations see."""
    start = float(lanes.window[PIECE_START])
    stop = float(lanes.window[PIECE_STOP])
    set_drivers(plant, lanes, n, piece, 0.0 if plant.frozen else _within(start + elapsed, start, stop))
    if plant.frozen:
        return plant.origin
    if plant.rough:
        return _within(plant.origin + (start + elapsed), plant.origin + start, plant.origin + stop)
    return plant.origin + (start + elapsed)


@inlined
def look(plant: Plant, lanes: Lanes, n: int, time: float) -> None:
    """Fill `lanes.seen`."""
    if len(plant.delayed):
        lanes.window[PIECE_START] = lanes.window[PIECE_STOP] = time
        invoke(plant.events, 0.0, n, lanes.states, lanes.parameters, lanes.events)
    set_drivers(plant, lanes, n, piece_at(plant.knots, time), time)
    invoke(plant.outputs, plant.origin + time, n, lanes.states, lanes.parameters, lanes.seen)


@inlined
def combine(out: Floats, base: Floats, stages: Floats, weights: Floats, count: int, factor: float, n: int) -> None:
    """out = base + factor × the first `count` stages, weighted; in one pass, as memory traffic is what it costs."""
    a = stages[0]
    b = stages[min(1, count - 1)]
    c = stages[min(2, count - 1)]
    d = stages[min(3, count - 1)]
    e = stages[min(4, count - 1)]
    f = stages[min(5, count - 1)]
    wa = factor * weights[0]
    wb = factor * weights[1]
    wc = factor * weights[2]
    wd = factor * weights[3]
    we = factor * weights[4]
    wf = factor * weights[5]
    for row in range(len(out)):
        if count <= 3:
            for lane in range(n):
                out[row, lane] = base[row, lane] + (wa * a[row, lane] + wb * b[row, lane] + wc * c[row, lane])
        else:
            for lane in range(n):
                early = wa * a[row, lane] + wb * b[row, lane] + wc * c[row, lane]
                out[row, lane] = base[row, lane] + (early + wd * d[row, lane] + we * e[row, lane] + wf * f[row, lane])


@inlined
def copy_rows(out: Floats, source: Floats, n: int) -> None:
    for row in range(len(source)):
        for lane in range(n):
            out[row, lane] = source[row, lane]
