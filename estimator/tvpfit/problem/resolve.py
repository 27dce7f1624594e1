"""A request as a run, with a wide default wherever the request is silent."""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tvpfit.arrays import Floats
from tvpfit.model.system import System
from tvpfit.model.tree import Node, Number, evaluate
from tvpfit.problem import scales
from tvpfit.problem.curve import Level, level_of
from tvpfit.problem.drivers import Drivers, drivers_of
from tvpfit.problem.events import changes_of, scattered_times, with_earlier_cycles
from tvpfit.problem.implied import SCATTER, implied_curves, is_hidden, stated_system, whole_system
from tvpfit.problem.population import deviation_level, deviation_of, population_priors
from tvpfit.problem.priors import Scalar, moments_of, scalar
from tvpfit.problem.problem import Run
from tvpfit.problem.reading import read_record
from tvpfit.problem.record import Aside, Record
from tvpfit.problem.settings import Settings
from tvpfit.problem.start import Rest, Start
from tvpfit.solve.plant import NUMBER, STATE
from tvpfit.spec.expansion import tree_of
from tvpfit.spec.experiment import Initial, Steady, cycle_length
from tvpfit.spec.parts import Between, Normal, Value, Varying, grid_times
from tvpfit.spec.population import constants_with_spread, partly_shared
from tvpfit.spec.request import Request
from tvpfit.spec.runs import MAIN

# The sd of the logarithm of a positive initial state that the request leaves out: two decades either way.
_INITIAL_LOG_SD = 2.5


class _Experiment(NamedTuple):
    """The part of a run that does not depend on the settings."""

    name: str
    request: Request
    system: System
    record: Record
    drivers: Drivers
    changes: Floats


def resolve(
    request: Request,
    settings: Settings,
    name: str = MAIN,
    aside: Aside | None = None,
    curves: Collection[str] | None = None,
) -> Run:
    """`request` has one run. An earlier fit of it tells which rows were set `aside`, and which `curves` it had."""
    system = stated_system(request)
    record = read_record(request, system, aside)
    if request.filter.refine:
        implied = implied_curves(request, record)
        implied = {key: spec for key, spec in implied.items() if curves is None or key in curves}
        settings = settings.model_copy(update={"varying": settings.varying | implied})
    system = whole_system(system, request, settings.varying)
    known = {key: value for key, value in request.constants.items() if isinstance(value, float)}
    horizon = record.span
    if request.grid is not None:
        horizon = max(horizon, grid_times(request.grid).max() - record.origin)
    every = cycle_length(request.steady)
    drivers = drivers_of(system, record, known, 0.0, max(horizon, every or 0.0))
    events = with_earlier_cycles(request.events, record, every)
    changes = changes_of(events, request.system, record, SCATTER)
    return _with_priors(_Experiment(name, request, system, record, drivers, changes), settings)


def with_settings(run: Run, settings: Settings) -> Run:
    """The same experiment under other settings, such as the choices of a fit."""
    return _with_priors(_Experiment(run.name, run.request, run.system, run.record, run.drivers, run.changes), settings)


def with_curves_resting_on_zero(run: Run, names: Collection[str]) -> Run:
    """With these positive curves fitted as they are, and bounded at 0."""
    system = replace(run.system, positive=run.system.positive - set(names).intersection(run.system.curves))
    return with_settings(replace(run, system=system), run.settings)


def _with_priors(experiment: _Experiment, settings: Settings) -> Run:
    request = experiment.request
    system = experiment.system
    record = experiment.record
    stated_levels = {name: _stated_level(name, spec, system) for name, spec in settings.varying.items()}
    given = {state: settings.initial[state] for state in system.states if state in settings.initial}
    initial = {state: value for state, value in given.items() if not isinstance(value, str)}
    expressions = {state: _node(value, request) for state, value in given.items() if isinstance(value, str)}
    missing = [state for state in system.states if state not in given and state not in system.counters]
    unsized = [name for name, level in stated_levels.items() if level is None]

    typical = _typical_values(experiment, initial, stated_levels, expressions)
    sizes: dict[str, float] = {}
    if missing or unsized:
        observed = {name: scales.typical_value(series.values) for name, series in record.columns.items()}
        sizes = scales.hidden_sizes(system, record, typical | observed | {"t": record.origin + record.span / 2})

    defaults = {state: _default_initial(state, system, record, abs(sizes.get(state, 1.0))) for state in missing}
    steady = Steady() if request.steady is True else request.steady
    rest = None
    if steady:
        rest = _rest(experiment, steady, {**defaults, **given})
    else:
        initial |= defaults
    seeded = steady.initial if steady else {}

    # The single pass sizes its tolerance without the data, so that later rows do not change how earlier ones ran.
    refine = settings.filter.refine
    first_stretch = max(record.spacing, record.span / 100) if refine else float(record.times[1])
    state_sizes = scales.state_sizes(system, typical | sizes, first_stretch)

    def priors(values: Mapping[str, Value], order: tuple[str, ...] | list[str], suffix: str) -> dict[str, Scalar]:
        return {
            name: scalar(name + suffix, prior, name in system.positive, bounded=refine)
            for name in order
            if isinstance(prior := values.get(name), Normal | Between)
        }

    levels = {
        name: level or _default_level(sizes.get(name, 1.0), name in system.positive)
        for name, level in stated_levels.items()
    }
    levels |= {deviation_of(name): deviation_level(levels[name]) for name in partly_shared(request)}
    of_population, population = population_priors(constants_with_spread(request), system.positive)
    constants = priors(request.constants, system.constants, "") | of_population
    return Run(
        name=experiment.name,
        request=request,
        settings=settings,
        system=system,
        record=record,
        drivers=experiment.drivers,
        changes=experiment.changes,
        scattered_times=scattered_times(request.events, record),
        known={name: value for name, value in (request.constants | initial).items() if isinstance(value, float)},
        start=Start(expressions, rest),
        initial=priors(initial, system.states, ".initial"),
        constants={name: constants[name] for name in system.constants if name in constants},
        levels=levels,
        bounds=_bounds(settings, system, request),
        sizes=state_sizes,
        spreads=_spreads(system, record, initial, state_sizes),
        stated_initial=given | initial,
        unscaled=[name for name in (*missing, *unsized) if name not in sizes and name not in seeded],
        population=population,
    )


def _bounds(settings: Settings, system: System, request: Request) -> dict[str, tuple[float, float]]:
    bounds = {name: spec.bounds.interval for name, spec in settings.varying.items() if spec.bounds}
    for name in settings.varying:
        if name in request.system.positive and name not in system.positive:
            low, high = bounds.get(name, (0.0, math.inf))
            bounds[name] = (max(low, 0.0), high)
    return bounds


def _typical_values(
    experiment: _Experiment,
    initial: Mapping[str, Value],
    levels: Mapping[str, Level | None],
    expressions: Mapping[str, Node],
) -> dict[str, float]:
    """A typical value of every name that the request gives a size."""
    system = experiment.system
    record = experiment.record
    typical = {
        name: _typical(*moments_of(value)) for name, value in {**experiment.request.constants, **initial}.items()
    }
    for name, series in record.drivers.items():
        typical[name] = scales.typical_value(series.values)
    for name, level in levels.items():
        if level and name in system.positive:
            typical[name] = math.exp(min(level.centre, 300))
        elif level:
            typical[name] = _typical(level.centre, level.sd)
    for name, (source, _) in system.delays.items():
        typical[name] = typical[source]
    typical |= {state: float(np.nan_to_num(evaluate(node, typical))) for state, node in expressions.items()}
    # A hundred events are enough to show how large they are.
    for row, amount in experiment.changes[:: len(experiment.changes) // 100 + 1, [STATE, NUMBER]]:
        state = system.states[int(row)]
        typical[state] = max(typical.get(state, 0.0), amount, key=abs)
    typical["t"] = record.origin + float(record.times[1])
    return typical


def _typical(centre: float, sd: float) -> float:
    return math.copysign(max(abs(centre), sd), centre)


def _node(value: Initial, request: Request) -> Node:
    if isinstance(value, str):
        return tree_of(value, request.system)
    return Number(moments_of(value)[0])


def _rest(experiment: _Experiment, steady: Steady, initial: Mapping[str, Initial]) -> Rest:
    request = experiment.request
    seeds = {**initial, **steady.initial}
    return Rest(
        {name: _node(value, request) for name, value in steady.constants.items()},
        {state: _node(seeds.get(state, 0.0), request) for state in experiment.system.states},
    )


def _stated_level(name: str, spec: Varying, system: System) -> Level | None:
    if spec.range and is_hidden(name):
        # Such a curve swings about 0.
        return Level(0.0, 1e-6 * spec.range.high, spec.range.high)
    if spec.prior:
        centre, sd = moments_of(spec.prior)
        return Level(centre, sd, sd)
    if spec.likely_range:
        return level_of(spec.likely_range, name in system.positive)
    return None


def _default_level(size: float, positive: bool) -> Level:
    """Ten times as wide as the curve's guessed size. The centre is off 0, where a mass would divide by it."""
    if positive:
        return Level(math.log(size), 3.0, 0.7)
    return Level(size / 2, 10 * size, size / 2)


def log_normal(median: float, log_sd: float) -> Normal:
    """The mean and sd that a request would give for this log-normal distribution."""
    mean = median * math.exp(log_sd**2 / 2)
    return Normal(mean=mean, sd=mean * math.sqrt(math.expm1(log_sd**2)))


def _default_initial(state: str, system: System, record: Record, size: float) -> Normal:
    """About the first reading if the state is observed, and otherwise as wide as its guessed size allows."""
    positive = state in system.positive
    if state in record.columns:
        series = record.columns[state]
        first = float(series.values[0])
        if positive:
            return log_normal(first if first > 0 else size / 100, _INITIAL_LOG_SD)
        return Normal(mean=first, sd=3 * series.spread or size)
    if positive:
        return log_normal(size / 2, _INITIAL_LOG_SD)
    return Normal(mean=size if state in system.singular else 0.0, sd=5 * size)


def _spreads(system: System, record: Record, initial: Mapping[str, Value], sizes: Floats) -> Floats:
    """That of a state's readings, or else of its initial prior, or else a part of its size."""
    spreads = []
    for state, size in zip(system.states, sizes.tolist(), strict=True):
        if state in record.columns:
            spread = record.columns[state].spread
        else:
            _, spread = moments_of(initial.get(state, 0.0))
        spreads.append(spread or 0.3 * size)
    return np.array(spreads)
