"""A whole ensemble, block by block: moving it in time, adding process noise, and looking at its outputs.

`states` and `unknowns` have a row for each quantity and a column for each member, in working coordinates.
"""

import math
from typing import NamedTuple

from tvpfit.arrays import Flags, Floats, Ints
from tvpfit.compiled import LANES, inlined, kernel
from tvpfit.solve.integrate import STEPS, advance
from tvpfit.solve.plant import LEAST, Lanes, Plant, copy_rows, lay_probes, look

# How a working coordinate w gives a value: w, exp(w), low + width × Φ(w), or the exponential of that.
PLAIN, LOGGED, BOUNDED, LOG_BOUNDED = range(4)
# The rows of a matrix of process noise, each an sd per root time for every state.
ABSOLUTE, RELATIVE = range(2)
# Kernels return to Python after about this many steps of one block and state, some hundredths of a second.
CHUNK_STEPS = 40_000


class Links(NamedTuple):
    """For each unknown: its link, and its row among the plant's parameters (-1 for an initial state)."""

    kinds: Ints
    lows: Floats
    widths: Floats
    rows: Ints


@inlined
def _load(plant: Plant, lanes: Lanes, links: Links, states: Floats, unknowns: Floats, first: int) -> int:
    n = min(LANES, states.shape[1] - first)
    for row in range(len(states)):
        source = states[row, first:]
        out = lanes.states[row]
        for lane in range(n):
            out[lane] = source[lane]
        for lane in range(n if plant.logged[row] else 0):
            out[lane] = math.exp(out[lane])
    for index in range(len(unknowns)):
        if links.rows[index] < 0:
            continue
        source = unknowns[index, first:]
        out = lanes.parameters[links.rows[index]]
        if links.kinds[index] == PLAIN:
            for lane in range(n):
                out[lane] = source[lane]
        elif links.kinds[index] == LOGGED:
            for lane in range(n):
                out[lane] = math.exp(source[lane])
        else:
            for lane in range(n):
                out[lane] = links.lows[index] + links.widths[index] * math.erfc(-source[lane] / math.sqrt(2)) / 2
            for lane in range(n if links.kinds[index] == LOG_BOUNDED else 0):
                out[lane] = math.exp(out[lane])
    return n


@inlined
def move(
    plant: Plant,
    lanes: Lanes,
    links: Links,
    states: Floats,
    unknowns: Floats,
    start: float,
    stop: float,
    controls: Floats,
) -> float:
    """Returns the work done."""
    work = 0.0
    for block in range(len(controls)):
        first = block * LANES
        n = _load(plant, lanes, links, states, unknowns, first)
        before = controls[block, STEPS]
        advance(plant, lanes, n, start, stop, controls[block])
        work += (controls[block, STEPS] - before + 1) * (len(states) + len(unknowns) / 8)
        for row in range(len(states)):
            source = lanes.states[row]
            out = states[row, first:]
            for lane in range(n):
                out[lane] = source[lane]
            for lane in range(n if plant.logged[row] else 0):
                out[lane] = math.log(out[lane])
    return work


@inlined
def observe(
    plant: Plant, lanes: Lanes, links: Links, states: Floats, unknowns: Floats, time: float, seen: Floats
) -> None:
    """Every member's states and outputs, in natural units. Any further rows of `seen` get the curves."""
    if len(seen) == len(states):
        copy_rows(seen, states, states.shape[1])
        for row in range(len(seen)):
            for member in range(seen.shape[1] if plant.logged[row] else 0):
                seen[row, member] = math.exp(seen[row, member])
        return
    for first in range(0, states.shape[1], LANES):
        n = _load(plant, lanes, links, states, unknowns, first)
        look(plant, lanes, n, time)
        for row in range(len(seen)):
            curve = plant.first_input + plant.inputs.shape[1] + row - len(lanes.seen)
            source = lanes.seen[row] if row < len(lanes.seen) else lanes.parameters[curve]
            out = seen[row, first:]
            for lane in range(n):
                out[lane] = source[lane]


@inlined
def disturb(plant: Plant, states: Floats, process: Floats, elapsed: float, draws: Floats) -> int:
    """Add the process noise of `elapsed` time, and return how many rows of `draws` that took."""
    used = 0
    for row in range(len(states)):
        absolute = process[ABSOLUTE, row] * math.sqrt(elapsed)
        relative = process[RELATIVE, row] * math.sqrt(elapsed)
        if process[ABSOLUTE, row] == 0 and process[RELATIVE, row] == 0:
            continue
        state = states[row]
        draw = draws[used]
        used += 1
        if plant.logged[row] and absolute:
            # Reflected at 0.
            for member in range(len(state)):
                value = abs(math.exp(state[member]) + absolute * draw[member])
                state[member] = math.log(value + LEAST * plant.sizes[row])
        elif relative and not plant.logged[row]:
            for member in range(len(state)):
                state[member] *= math.exp(relative * draw[member])
        else:
            for member in range(len(state)):
                state[member] += (absolute + relative) * draw[member]
    return used


@inlined
def reset_counters(restarts: Flags, states: Floats) -> None:
    for row in range(len(states)):
        for member in range(states.shape[1] if restarts[row] else 0):
            # Times 0, so that a lost member stays marked.
            states[row, member] *= 0


@kernel
def trace(
    plant: Plant,
    lanes: Lanes,
    links: Links,
    states: Floats,
    unknowns: Floats,
    controls: Floats,
    process: Floats,
    draws: Floats,
    parabolas: Floats,
    start: float,
    times: Floats,
    restarts: Flags,
    seen: Floats,
) -> int:
    """Run on through `times`, writing what is seen at each. Returns how many were reached before the next pause.

    Up to each time, its `parabolas` are the last rows of `unknowns`. After it, the states that `restarts` return to 0.
    """
    work = 0.0
    for index in range(len(times)):
        copy_rows(unknowns[len(unknowns) - parabolas.shape[1] :], parabolas[index], unknowns.shape[1])
        lay_probes(lanes, start, times[index])
        work += move(plant, lanes, links, states, unknowns, start, times[index], controls)
        disturb(plant, states, process, times[index] - start, draws[index])
        start = times[index]
        observe(plant, lanes, links, states, unknowns, start, seen[index])
        reset_counters(restarts[index], states)
        if work > CHUNK_STEPS:
            return index + 1
    return len(times)
