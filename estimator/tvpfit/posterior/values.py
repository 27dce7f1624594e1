"""The value of every name in a model, for many members at some times, from their states and curves."""

from collections.abc import Mapping
from typing import Any

from tvpfit.arrays import Floats
from tvpfit.model.tree import evaluate
from tvpfit.problem.hypothesis import Hypothesis


def constants_of(hypothesis: Hypothesis, points: Floats) -> dict[str, Any]:
    """The known ones as numbers, and the estimated ones by member."""
    estimated = hypothesis.unknowns.natural(points)[hypothesis.unknowns.constants]
    return hypothesis.run.known | dict(zip(hypothesis.run.constants, estimated, strict=True))


def named_values(
    hypothesis: Hypothesis, times: Floats, points: Floats, states: Mapping[str, Floats], curves: Mapping[str, Floats]
) -> dict[str, Any]:
    """Each broadcasts to times × members. All is in natural units."""
    run = hypothesis.run
    system = run.system
    values = constants_of(hypothesis, points) | dict(states) | dict(curves)
    values |= dict(zip(system.inputs, run.drivers.at(times).T[:, :, None], strict=True))
    for name, (source, lag) in system.delays.items():
        inputs = run.drivers.at(times[:, None] - evaluate(lag, values))
        values[name] = inputs[..., list(system.inputs).index(source)]
    values["t"] = run.record.origin + times[:, None]
    return values
