"""Known inputs as straight pieces, and the times at which the equations change abruptly."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from tvpfit.arrays import Floats
from tvpfit.model.system import System
from tvpfit.model.timing import JUMPING, difference_of, timed_parts
from tvpfit.model.tree import Call, Node, Number, call, evaluate
from tvpfit.problem.record import Record, Series

_LOOKS = 20_001


class Drivers(NamedTuple):
    knots: Floats
    values: Floats
    slopes: Floats

    @property
    def jumps(self) -> Floats:
        """The first knot, and those at which an input is not where the piece before led."""
        reached = self.values[:-1] + self.slopes[:-1] * np.diff(self.knots)[:, None]
        moved = np.abs(self.values[1:] - reached) > 1e-9 * np.abs(self.values).max(axis=0)
        return np.asarray(self.knots[np.append(True, moved.any(axis=1))])

    def at(self, times: Floats) -> Floats:
        """Times × inputs."""
        piece = np.searchsorted(self.knots, times, side="right") - 1
        return self.values[piece] + self.slopes[piece] * (times - self.knots[piece])[..., None]


def drivers_of(system: System, record: Record, known: Mapping[str, float], start: float, stop: float) -> Drivers:
    """Inputs keep their end values outside the record. Abrupt changes are sought between `start` and `stop`."""
    parts = [np.array([-1e300]), *(record.drivers[name].times for name in system.inputs)]
    if timed := timed_parts(system.slopes.values(), known) if system.uses_time else []:
        parts.append(_landmarks(timed, known, record, start, stop))
    knots = np.unique(np.concatenate(parts)) if len(parts) > 1 else parts[0]
    values, slopes = np.zeros((2, len(knots), len(system.inputs)))
    for index, (name, kind) in enumerate(system.inputs.items()):
        values[:, index], slopes[:, index] = _pieces(record.drivers[name], kind == "linear", knots)
    return Drivers(knots, values, slopes)


def _pieces(series: Series, linear: bool, knots: Floats) -> tuple[Floats, Floats]:
    """Two values at one time are a jump from the first to the last."""
    times, values = series
    after = np.searchsorted(times, knots, side="right")
    last = np.maximum(after - 1, 0)
    following = np.minimum(after, len(times) - 1)
    gaps = times[following] - times[last]
    slopes = linear * (values[following] - values[last]) / np.where(gaps > 0, gaps, np.inf)
    return values[last] + slopes * (knots - times[last]), slopes


def _landmarks(parts: list[Call], known: Mapping[str, float], record: Record, start: float, stop: float) -> Floats:
    """Where functions of time alone jump, bend or peak. Each one found is looked at too, for the parts around it."""

    def at(node: Node, times: Floats) -> Floats:
        return np.asarray(evaluate(node, {**known, "t": record.origin + times}), dtype=np.float64)

    even = np.linspace(start, stop, max(_LOOKS, 4 * len(record.times)))
    found = np.empty(0)
    inner = {argument for part in parts for argument in part.arguments}
    for part in parts:
        level: Node | None = part if part.function in JUMPING else None
        if part.function == "mod":
            level = call("floor", call("/", *part.arguments))
        elif part.table:
            level = replace(part, table=part.table.piece_number)
        elif level is None and (difference := difference_of(part)):
            level = call("<", difference, Number(0.0))
        if level:
            found = np.union1d(found, _changes(partial(at, level), np.union1d(even, found) if len(found) else even))
        if part not in inner:
            values = at(part, even)
            rising = np.sign(np.diff(values))
            # Only a peak that could hide between rows matters.
            turns = np.flatnonzero(rising[1:] * rising[:-1] < 0) + 1
            beside = np.maximum(np.abs(at(part, even[turns] + record.spacing / 4)), 1e-300)
            found = np.union1d(found, even[turns[np.abs(values[turns]) > 1.5 * beside]])
    return found


def _changes(level: Callable[[Floats], Floats], looks: Floats) -> Floats:
    """By bisection, where `level` takes another value between two looks."""
    seen = level(looks)
    changes = np.flatnonzero((seen[1:] != seen[:-1]) & np.isfinite(seen[1:] + seen[:-1]))
    before = looks[changes]
    after = looks[changes + 1]
    for _ in range(60 if len(changes) else 0):
        middle = (before + after) / 2
        same = level(middle) == seen[changes]
        before = np.where(same, middle, before)
        after = np.where(same, after, middle)
    return after
