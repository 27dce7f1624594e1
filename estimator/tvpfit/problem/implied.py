"""Curves that a request implies without listing them. The engine fits them as it does any other.

| The request has | The curve |
|---|---|
| An input with noise | The input itself, which its column observes |
| A gap in an input | A Gaussian process with an sd of 1. Times the input's doubt, it is added to the input |
| An event with scatter | White noise, whose exponential multiplies the event's amounts |
| A curve that is partly shared | The run's smooth deviation, which is added to the curve or to its logarithm |

The last three are the engine's own. Their names have a space, which no name of a user has, and results leave them out.
"""

from collections.abc import Collection
from dataclasses import replace

from tvpfit.model.system import System, system_of
from tvpfit.model.tree import Name, Node, call, substitute
from tvpfit.problem.events import amounts_of, lags_of
from tvpfit.problem.population import deviation_of, own_curve_of, typical_of
from tvpfit.problem.record import Record, doubt_of
from tvpfit.spec.parts import Between, Varying, WalkSettings
from tvpfit.spec.population import constants_with_spread, partly_shared
from tvpfit.spec.request import Request

SCATTER = "scatter"
# Pumps and pipettes are off by about this share. It is the centre of a prior that is wide.
_USUAL_SCATTER = 0.05
# White noise forgets its value within this share of the record.
_AT_ONCE = 1e-6
# A deviation has two derivatives. Whatever is rougher belongs to the common curve, or is noise.
_DEVIATION_ORDER = 3


def is_hidden(name: str) -> bool:
    return " " in name


def _error_of(name: str) -> str:
    return f"error of {name}"


def stated_system(request: Request) -> System:
    """With each noisy input as a curve and an output, and with the typical value of each constant that has a spread."""
    typical = map(typical_of, constants_with_spread(request))
    system = system_of(request.system, [*request.constants, *typical], request.varying)
    if not (noisy := request.noisy_inputs):
        return system
    return replace(
        system,
        inputs={name: kind for name, kind in system.inputs.items() if name not in noisy},
        curves=(*system.curves, *noisy),
        outputs=system.outputs | {name: Name(name) for name in noisy},
    )


def implied_curves(request: Request, record: Record) -> dict[str, Varying]:
    curves = {}
    for name in request.noisy_inputs:
        values = record.columns[name].values
        low = float(values.min())
        high = float(values.max())
        if name in request.system.positive:
            low = max(low, 0.0)
        curves[name] = Varying(range=Between(low=low, high=high) if low < high else None)
    for name, gaps in record.gaps.items():
        walk = WalkSettings(order=1, sd=1.0, timescale=gaps.timescale)
        curves[_error_of(name)] = Varying(walk=walk, range=Between(low=-1, high=1))
    for number, event in enumerate(request.events):
        if event.scatter:
            stated = None if event.scatter == "auto" else event.scatter
            walk = WalkSettings(order=1, sd=stated, timescale=_AT_ONCE * record.span)
            curves[f"{SCATTER} {number}"] = Varying(walk=walk, range=Between(low=-_USUAL_SCATTER, high=_USUAL_SCATTER))
    for name in partly_shared(request):
        # The range only says that its size is not sought as that of a user's curve is: it follows the common curve's.
        walk = WalkSettings(order=_DEVIATION_ORDER)
        curves[deviation_of(name)] = Varying(walk=walk, range=Between(low=-1, high=1))
    return curves


def whole_system(stated: System, request: Request, curves: Collection[str]) -> System:
    """With the amounts of its events, and with the hidden ones among these curves."""
    if not request.events and tuple(curves) == stated.curves:
        return stated
    inputs = dict(stated.inputs)
    delays = dict(stated.delays)
    blurred: dict[str, Node] = {}
    for name in stated.inputs:
        if _error_of(name) not in curves:
            continue
        inputs[doubt_of(name)] = "linear"
        # The input as it is, and as it was before each of its dead times.
        uses = [name]
        for delayed, (source, lag) in stated.delays.items():
            if source == name:
                delays[doubt_of(delayed)] = (doubt_of(name), lag)
                uses.append(delayed)
        for use in uses:
            blurred[use] = call("+", Name(use), call("*", Name(doubt_of(use)), Name(_error_of(name))))
    own_curves = {}
    for name in partly_shared(request):
        deviation = Name(deviation_of(name))
        if name in stated.positive:
            blurred[name] = call("*", Name(name), call("exp", deviation))
        else:
            blurred[name] = call("+", Name(name), deviation)
        own_curves[own_curve_of(name)] = blurred[name]
    return replace(
        stated,
        slopes={state: substitute(slope, blurred) for state, slope in stated.slopes.items()},
        outputs={name: substitute(output, blurred) for name, output in stated.outputs.items()} | own_curves,
        amounts=tuple(substitute(each, blurred) for each in amounts_of(request.events, request.system, SCATTER)),
        lags=lags_of(request.events, request.system),
        inputs=inputs,
        delays=delays,
        curves=tuple(curves),
    )
