"""Step-size control, the choice between the two methods, and giving up on a lane.

The lanes of a block share their steps. That vectorises, and it makes the difference between two lanes an exact
derivative of the numerical solution, which refinement relies on.
"""

import math

import numpy as np

from tvpfit.arrays import Floats
from tvpfit.compiled import call_at, entry_of, inlined, invoke, kernel
from tvpfit.solve.explicit import at_stability_limit, explicit_step
from tvpfit.solve.implicit import implicit_step
from tvpfit.solve.plant import (
    ADDS,
    AMOUNT,
    EVENT,
    FIRST_JUMP,
    JUMPS,
    LAG,
    LEAST,
    NUMBER,
    PIECE_START,
    PIECE_STOP,
    STATE,
    WHEN,
    Lanes,
    Plant,
    copy_rows,
    enter,
    lanes_for,
    piece_at,
)

# What a block remembers from one interval to the next. STEPS counts its work.
STEP, STIFF, EVER_STIFF, STEPS = range(4)
_HOPELESS = 1e30
_INTEGRATOR: list[int] = []  # its address, once it is compiled


def new_controls(blocks: int) -> Floats:
    controls = np.zeros((blocks, 4))
    controls[:, STEP] = 1e300
    return controls


def with_integrator(plant: Plant) -> Plant:
    if not _INTEGRATOR:
        lanes = lanes_for(plant.sparsity, 1, np.zeros(1))
        _INTEGRATOR.append(entry_of(_integrate, plant, lanes, 1, 0.0, 0.0, np.zeros(4)))
    return plant._replace(integrator=_INTEGRATOR[0])


@inlined
def advance(plant: Plant, lanes: Lanes, n: int, start: float, stop: float, control: Floats) -> None:
    """Integrate the first `n` lanes of `lanes.states`."""
    call_at(plant.integrator, (plant, lanes, n, start, stop, control))


@kernel
def _integrate(plant: Plant, lanes: Lanes, n: int, start: float, stop: float, control: Floats) -> None:
    """Stops at every knot, change point and event. A change at `start` is made, but none at `stop`."""
    if len(lanes.events):
        invoke(plant.events, 0.0, n, lanes.states, lanes.parameters, lanes.events)
    while start < stop:
        piece = piece_at(plant.knots, 0.0 if plant.frozen else start)
        end = min(stop, plant.knots[piece + 1]) if piece + 1 < len(plant.knots) else stop
        if len(plant.changes):
            end = min(end, _change_states(plant, lanes, n, piece, start))
        for index in range(len(plant.delayed)):
            end = min(end, _next_lagged_knot(plant, lanes.events[plant.stops + index], n, start))
        for index in range(len(plant.curves)):
            first = plant.curves[index, FIRST_JUMP]
            for row in range(first, first + plant.curves[index, JUMPS]):
                for lane in range(n):
                    if start < lanes.parameters[row, lane] < end:
                        end = lanes.parameters[row, lane]
        for row in range(plant.stops):
            for lane in range(n):
                if start < lanes.events[row, lane] - plant.origin < end:
                    end = lanes.events[row, lane] - plant.origin
        end = stop if plant.frozen else end
        lanes.window[PIECE_START] = start
        lanes.window[PIECE_STOP] = end
        _cross(plant, lanes, n, piece, end - start, control)
        start = end


@inlined
def _first_change(changes: Floats, time: float) -> int:
    """The first row whose time, before any lag, is not earlier than this."""
    low = 0
    high = len(changes)
    while low < high:
        middle = (low + high) // 2
        if changes[middle, WHEN] < time:
            low = middle + 1
        else:
            high = middle
    return low


@inlined
def _due(change: Floats, amounts: Floats, lane: int) -> float:
    """When a lane makes a change. A lag below 0 counts as none."""
    if change[LAG] < 0:
        return float(change[WHEN])
    return float(change[WHEN] + max(amounts[int(change[LAG]), lane], 0.0))


@inlined
def _change_states(plant: Plant, lanes: Lanes, n: int, piece: int, time: float) -> float:
    """Make the changes that are due now, and return the time of the next. Each lane may have a lag of its own."""
    changes = plant.changes
    amounts = lanes.events[plant.stops + len(plant.delayed) :]
    longest_lag = 0.0
    for lag in range(len(amounts) - plant.event_lags, len(amounts)):
        for lane in range(n):
            longest_lag = max(longest_lag, amounts[lag, lane])

    following = math.inf
    last_event = -1.0
    # A hair further back, since a time less its lag need not give back the very time of the row.
    for row in range(_first_change(changes, time - longest_lag * (1 + 1e-9) - 1e-12 * time), len(changes)):
        change = changes[row]
        if change[WHEN] >= following:
            break
        state = int(change[STATE])
        for lane in range(n):
            due = _due(change, amounts, lane)
            if due > time:
                following = min(following, due)
            if due != time:
                continue
            if len(amounts) and change[EVENT] != last_event:
                # The event's expressions see the states before it.
                lanes.window[PIECE_START] = lanes.window[PIECE_STOP] = time
                now = enter(plant, lanes, n, piece, 0.0)
                invoke(plant.events, now, n, lanes.states, lanes.parameters, lanes.events)
                last_event = change[EVENT]
            amount = change[NUMBER] if change[AMOUNT] < 0 else amounts[int(change[AMOUNT]), lane]
            # Times 0 and not dropped, so that a lost lane stays marked.
            value = lanes.states[state, lane] * change[ADDS] + amount
            lanes.states[state, lane] = LEAST * plant.sizes[state] if plant.logged[state] and value <= 0 else value
    return following


@inlined
def _next_lagged_knot(plant: Plant, lags: Floats, n: int, time: float) -> float:
    """Every lane's jumps count, but only the first lane's bends: the others' are left to the error control."""
    nearest = math.inf
    for lane in range(-1, n):
        knots = plant.knots if lane < 0 else plant.jumps
        lag = lags[max(lane, 0)]
        following = max(piece_at(knots, time - lag) - 1, 0)
        while following < len(knots) and not knots[following] + lag > time:
            following += 1
        nearest = min(nearest, knots[following] + lag) if following < len(knots) else nearest
    return nearest


@inlined
def _worst_error(plant: Plant, lanes: Lanes, n: int, factor: float) -> float:
    """Each lane's squared error in units of the tolerance, and the largest."""
    errors = lanes.errors
    states = lanes.states
    trial = lanes.trial
    for lane in range(n):
        errors[lane] = 0
    for row in range(len(states)):
        floor = plant.sizes[row] * (1e-8 if plant.logged[row] else 0.1)
        ceiling = plant.sizes[row] * 1e60
        for lane in range(n):
            size = abs(trial[row, lane])
            error = factor * lanes.stages[7, row, lane] / (0.5 * (abs(states[row, lane]) + size) + floor)
            errors[lane] += error * error if size < ceiling else _HOPELESS
    for lane in range(n):
        error = errors[lane] if errors[lane] < _HOPELESS else _HOPELESS
        errors[lane] = error if states[0, lane] == states[0, lane] else 0.0
    # Positive doubles are in the order of their bits, and a maximum of integers vectorises.
    bits = errors.view(np.int64)
    worst = 0
    for lane in range(n):
        worst = max(worst, bits[lane])
    return float(np.int64(worst).view(np.float64))


@inlined
def _abandon(lanes: Lanes, n: int, above: float) -> None:
    for lane in range(n):
        if lanes.errors[lane] >= above:
            for row in range(len(lanes.states)):
                lanes.states[row, lane] = math.nan


@inlined
def _accept(plant: Plant, lanes: Lanes, n: int) -> bool:
    """Returns whether a positive state had to be held above 0."""
    copy_rows(lanes.states, lanes.trial, n)
    held = False
    for row in range(len(lanes.states)):
        if plant.logged[row]:
            least = LEAST * plant.sizes[row]
            for lane in range(n):
                if lanes.states[row, lane] < least:
                    lanes.states[row, lane] = least
                    held = True
    return held


@inlined
def _cross(plant: Plant, lanes: Lanes, n: int, piece: int, length: float, control: Floats) -> None:
    """Integrate over a piece in which the equations are smooth in time."""
    elapsed = 0.0
    tolerance = plant.tolerance
    budget = plant.most_steps
    steps = rejected = limited = relaxed = 0
    have_slope = False
    while elapsed < length:
        left = length - elapsed
        stiff = control[STIFF] > 0
        last = control[STEP] * 1.1 >= left
        step = left if last else min(control[STEP], left / 2)
        factor = 1.0
        fastest = 0.0
        if stiff:
            fastest = implicit_step(plant, lanes, n, piece, elapsed, step)
            have_slope = False
        else:
            if not have_slope:
                time = enter(plant, lanes, n, piece, elapsed)
                invoke(plant.slope, time, n, lanes.states, lanes.parameters, lanes.stages[0])
            factor = explicit_step(plant, lanes, n, piece, elapsed, step)
            have_slope = True
        worst = _worst_error(plant, lanes, n, factor / tolerance)
        change = min(max(0.9 * (worst + 1e-30) ** (-1 / 8 if stiff else -1 / 10), 0.1), 6.0)
        steps += 1
        if worst <= 1:
            if stiff:
                relaxed = relaxed + 1 if fastest * step < 1 else 0
                control[STIFF] = relaxed < (3 if plant.rough else 30) and fastest * length > 1
                control[EVER_STIFF] = max(control[EVER_STIFF], fastest * step > 10)
            elif steps > 6:
                for lane in range(n):
                    if lanes.errors[lane] == worst:
                        limited += at_stability_limit(plant, lanes, lane)
                        break
                if limited > 8:
                    control[STIFF] = 1
                    limited = 0
                    relaxed = 0
            elapsed = length if last else elapsed + step
            if _accept(plant, lanes, n):
                have_slope = False
            elif not last and not stiff:
                copy_rows(lanes.stages[0], lanes.stages[6], n)
            # A step cut short by the end of the piece says little about the next.
            control[STEP] = max(step * change, min(control[STEP], 1e3 * step)) if change > 1 else step * change
        else:
            control[STEP] = step * change
            rejected = rejected + 1
            # Sliding along a discontinuity, as under dry friction, would take steps as short as the tolerance.
            if plant.rough and rejected % 50 == 0 and 100 * step < left:
                tolerance = max(tolerance, min(10 * tolerance, 2e-4))
        stuck = worst > 1 and step < 1e-14 * elapsed + 1e-30 * length
        if stuck or steps > budget:
            _abandon(lanes, n, 1.0 if stuck else 1e-4 * worst)
            control[STEP] = left
            budget = budget if stuck else budget + 200
    control[STEPS] += steps
