"""Known inputs as straight pieces, and the times at which the equations jump."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from tvpfit.arrays import Floats
from tvpfit.model.system import System
from tvpfit.model.tree import Node, call, evaluate, names_in
from tvpfit.problem.record import Record, Series

_LOOKS = 20_001


class Drivers(NamedTuple):
    knots: Floats
    values: Floats
    slopes: Floats

    def at(self, times: Floats) -> Floats:
        """Times × inputs."""
        piece = np.searchsorted(self.knots, times, side="right") - 1
        return self.values[piece] + self.slopes[piece] * (times - self.knots[piece])[:, None]


def drivers_of(system: System, record: Record, known: Mapping[str, float], start: float, stop: float) -> Drivers:
    """Inputs keep their end values outside the record. Jumps in time are sought between `start` and `stop`."""
    parts = [np.array([-1e300]), *(series.times for series in record.inputs.values())]
    for part in system.jumps:
        if "t" in (names := names_in(part)) and set(names) <= {"t", *known}:
            level = call("floor", call("/", *part.arguments)) if part.function == "mod" else part
            parts.append(_jump_times(level, known, record, start, stop))
    knots = np.unique(np.concatenate(parts)) if len(parts) > 1 else parts[0]
    values, slopes = np.zeros((2, len(knots), len(system.inputs)))
    for index, (name, kind) in enumerate(system.inputs.items()):
        values[:, index], slopes[:, index] = _pieces(record.inputs[name], kind == "linear", knots)
    return Drivers(knots, values, slopes)


def _pieces(series: Series, linear: bool, knots: Floats) -> tuple[Floats, Floats]:
    """Two values at one time are a jump from the first to the last."""
    times, values = series
    after = np.searchsorted(times, knots, side="right")
    last, following = np.maximum(after - 1, 0), np.minimum(after, len(times) - 1)
    gaps = times[following] - times[last]
    slopes = linear * (values[following] - values[last]) / np.where(gaps > 0, gaps, np.inf)
    return values[last] + slopes * (knots - times[last]), slopes


def _jump_times(level: Node, known: Mapping[str, float], record: Record, start: float, stop: float) -> Floats:
    """Where a function of time alone changes its value, by a dense look and then bisection."""

    def at(times: Floats) -> Floats:
        return np.asarray(evaluate(level, {**known, "t": record.origin + times}), dtype=np.float64)

    looks = np.linspace(start, stop, max(_LOOKS, 4 * len(record.times)))
    seen = at(looks)
    changes = np.flatnonzero((seen[1:] != seen[:-1]) & np.isfinite(seen[1:] + seen[:-1]))
    before, after = looks[changes], looks[changes + 1]
    for _ in range(60):
        middle = (before + after) / 2
        same = at(middle) == seen[changes]
        before, after = np.where(same, middle, before), np.where(same, after, middle)
    return after
