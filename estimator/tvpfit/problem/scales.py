"""Orders of magnitude for what the user did not size, by balancing the terms of the equations.

A hidden quantity is taken to be as large as it has to be for its term to matter: as large as the other terms of its
equation, or as the rate at which that equation's state changes. Only ratios of like units are compared, so the answer
does not depend on the units.
"""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from tvpfit.arrays import Floats
from tvpfit.model.system import System
from tvpfit.model.timing import of_time_alone
from tvpfit.model.tree import Call, Node, Number, evaluate, names_in
from tvpfit.problem.record import Record

_TRIALS = np.logspace(-40, 40, 801)
_LARGEST_OF = {"+", "-", "min", "max", "negative", "abs", "where"}


def _magnitude(node: Node, typical: Mapping[str, Any], varied: str = "") -> Any:
    """The size of an expression if nothing in it cancels."""
    if isinstance(node, Call):
        function = node.function
        arguments = node.arguments[node.function == "where" :]
        if function in _LARGEST_OF | {"*", "/"}:
            first, last = (_magnitude(argument, typical, varied) for argument in (arguments[0], arguments[-1]))
            if function in _LARGEST_OF:
                return np.fmax(first, last) if len(arguments) > 1 else first
            return np.multiply(first, last) if function == "*" else np.divide(first, last)
        if function == "**" and isinstance(arguments[1], Number):
            return np.power(_magnitude(arguments[0], typical, varied), arguments[1].value)
        if function in ("sin", "cos", "tanh", "sign") and varied not in names_in(node):
            return 1.0
    return np.abs(evaluate(node, typical))


def _balance(node: Node, name: str, typical: Mapping[str, float], wanted: float) -> float | None:
    """The value of `name` at which its term reaches `wanted`, or the other terms if they are larger."""
    if name not in names_in(node):
        return None
    sizes = _magnitude(node, defaultdict(float, {**typical, name: _TRIALS}), name) * np.ones_like(_TRIALS)
    sizes = np.nan_to_num(sizes, nan=np.inf, posinf=np.inf)
    level = max(1.01 * sizes.min(), wanted)
    above = sizes > level
    crossings = np.flatnonzero(above[1:] != above[:-1])
    return float(_TRIALS[crossings[0]]) if len(crossings) and level > 0 else None


def _driven(system: System, state: str, typical: Mapping[str, float], time: float) -> float | None:
    """How far a state gets from 0 in `time`, or where its own decay stops it."""
    slope = system.slopes[state]
    reach = float(_magnitude(slope, defaultdict(float, {**typical, state: 0.0}))) * time
    if not 0 < reach < np.inf:
        return None
    return min(reach, _balance(slope, state, typical, 0.0) or reach)


def _with_neighbours(system: System, known: Mapping[str, float]) -> dict[str, float]:
    """Like states, as those of a row, are as large as their neighbours.

    Balancing terms would be off by some factor at each step along the row, and so by many decades at its end.
    """
    sizes = dict(known)
    waiting = [state for state in system.states if state in sizes]
    for state in waiting:
        for other in system.neighbours[state]:
            if other not in sizes:
                sizes[other] = sizes[state]
                waiting.append(other)
    return sizes


def state_sizes(system: System, typical: Mapping[str, float], time: float) -> Floats:
    """Each state's size, for those that start at 0 too."""
    known = _with_neighbours(system, {name: value for name, value in typical.items() if value})
    while found := {
        state: size for state in system.states if state not in known and (size := _driven(system, state, known, time))
    }:
        known = _with_neighbours(system, known | found)
    return np.abs([known.get(state, 1.0) for state in system.states])


def typical_value(values: Floats) -> float:
    return float(np.copysign(np.sqrt(np.mean(values**2)), values.mean()))


def response_time(record: Record) -> float:
    """How long the fastest observed column takes to change much."""
    times = [record.span]
    for series in record.columns.values():
        count = len(series.values)
        power = np.abs(np.fft.rfft(series.values - series.values.mean(), 2 * count)) ** 2
        covariance = np.fft.irfft(power)[:count]
        if count > 3 and covariance[1] > 0:
            lag = 1 + int(np.argmax(covariance[1:] < covariance[1] / 2))
            times.append(lag * record.span / count)
    return max(min(times), record.spacing)


def _averaged(node: Node, values: Mapping[str, Any]) -> Node:
    """With each function of time alone as its mean size: its terms are meant to cancel, as in a pulse."""
    if not isinstance(node, Call):
        return node
    if of_time_alone(node, values):
        return Number(float(np.nan_to_num(np.abs(evaluate(node, values)), posinf=0).mean()))
    return replace(node, arguments=tuple(_averaged(argument, values) for argument in node.arguments))


def hidden_sizes(system: System, record: Record, typical: Mapping[str, float]) -> dict[str, float]:
    """Sizes for the states and curves that are not in `typical`, as far as the equations reveal them."""
    time = response_time(record)
    known = _with_neighbours(system, {name: value for name, value in typical.items() if value})
    if system.uses_time:
        values = {name: typical[name] for name in system.constants} | {
            "t": record.origin + np.linspace(0, record.span, 2001)
        }
        system = replace(system, slopes={state: _averaged(slope, values) for state, slope in system.slopes.items()})
    spreads = {name: series.spread for name, series in record.columns.items()}

    def balances(name: str) -> list[float]:
        wanted = [(output, abs(known[column])) for column, output in system.outputs.items() if column in known]
        for state, slope in system.slopes.items():
            if state in known and state in system.counters:
                wanted.append((slope, abs(known[state]) / record.spacing))
            elif state in known:
                wanted.append((slope, (spreads.get(state) or abs(known[state])) / time))
        return [size for node, level in wanted if (size := _balance(node, name, known, level))]

    def next_found() -> dict[str, float]:
        # States come first, as a curve's size is judged against their terms.
        for name in [name for name in (*system.states, *system.curves) if name not in known]:
            if sizes := balances(name):
                return {name: min(sizes)}
        waiting = (state for state in system.states if state not in known)
        return next(({state: size} for state in waiting if (size := _driven(system, state, known, time))), {})

    while found := next_found():
        known = _with_neighbours(system, known | found)
    return known
