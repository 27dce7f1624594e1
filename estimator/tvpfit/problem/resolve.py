"""A request as a problem, with a wide default wherever it is silent."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from tvpfit.arrays import Floats
from tvpfit.basis.walk import Walk
from tvpfit.model.parser import parse
from tvpfit.model.system import System, system_of
from tvpfit.model.tree import Node, Number, evaluate
from tvpfit.problem import scales
from tvpfit.problem.drivers import Drivers, drivers_of
from tvpfit.problem.events import amounts_of, changes_of
from tvpfit.problem.forms import curve_of
from tvpfit.problem.priors import Level, level_of, moments_of, scalar
from tvpfit.problem.problem import NoiseLevels, Problem
from tvpfit.problem.reading import read_record
from tvpfit.problem.record import Aside, Record, rough_noise
from tvpfit.problem.settings import Settings
from tvpfit.problem.start import Rest, Start
from tvpfit.solve.ensemble import ABSOLUTE, RELATIVE
from tvpfit.spec.expansion import written_out
from tvpfit.spec.experiment import Initial, Steady
from tvpfit.spec.noise import Noise, Relative
from tvpfit.spec.parts import Model, Normal, Value, Varying, WalkSettings, grid_times
from tvpfit.spec.request import Request

# A first guess at noise in proportion to the value.
_FIRST_SHARE = 0.1


@dataclass(frozen=True)
class Experiment:
    """What a request says that no choice alters."""

    system: System
    record: Record
    drivers: Drivers
    constants: dict[str, Value]
    model: Model  # expanded
    changes: Floats
    steady: Steady | None


def resolve(request: Request, aside: Aside | None = None) -> Experiment:
    model, steady = request.system, Steady() if request.steady is True else request.steady or None
    system = system_of(model, request.constants, request.varying, amounts_of(request.events, model).values())
    record = read_record(request, system, aside)
    known = {name: value for name, value in request.constants.items() if isinstance(value, float)}
    drivers = drivers_of(system, record, known, 0.0, _horizon(request, record))
    return Experiment(
        system, record, drivers, request.constants, model, changes_of(request.events, model, record), steady
    )


class Posed(NamedTuple):
    problem: Problem
    initial: dict[str, Initial]  # as given, with the defaults
    unscaled: list[str]  # states and curves whose size nothing revealed


def pose(experiment: Experiment, settings: Settings) -> Posed:
    system, record, constants = experiment.system, experiment.record, experiment.constants
    levels = {name: _stated_level(spec, name in system.positive) for name, spec in settings.varying.items()}
    given = {state: settings.initial[state] for state in system.states if state in settings.initial}
    initial = {state: value for state, value in given.items() if not isinstance(value, str)}
    expressions = {state: _node(value, experiment) for state, value in given.items() if isinstance(value, str)}
    missing = [state for state in system.states if state not in given and state not in system.counters]

    typical = {name: _typical(value) for name, value in (constants | initial).items()}
    typical |= {name: scales.typical_value(series.values) for name, series in record.inputs.items()}
    typical |= {name: _typical_level(level, name in system.positive) for name, level in levels.items() if level}
    typical |= {name: typical[source] for name, (source, _) in system.delays.items()}
    typical |= {state: float(np.nan_to_num(evaluate(node, typical))) for state, node in expressions.items()}
    for _, _, row, _, _, amount in experiment.changes[:: len(experiment.changes) // 100 + 1]:
        typical[system.states[int(row)]] = max(typical.get(system.states[int(row)], 0.0), amount, key=abs)
    typical["t"] = record.origin + float(record.times[1])
    sizes: dict[str, float] = {}
    if missing or None in levels.values():
        observed = {name: scales.typical_value(series.values) for name, series in record.columns.items()}
        sizes = scales.hidden_sizes(system, record, typical | observed | {"t": record.origin + record.span / 2})
    seeded = experiment.steady.initial if experiment.steady else {}
    unscaled = [
        name for name in (*missing, *(name for name in levels if not levels[name])) if name not in (*sizes, *seeded)
    ]
    defaults = {state: _default_initial(state, system, record, abs(sizes.get(state, 1.0))) for state in missing}
    rest = _rest(experiment, given, defaults) if experiment.steady else None
    initial |= {} if rest else defaults
    # The single pass sizes its tolerance without the data, so that later rows do not change how earlier ones ran.
    time = max(record.spacing, record.span / 100) if settings.filter.refine else float(record.times[1])
    state_sizes = scales.state_sizes(system, typical | sizes, time)

    known = {name: value for name, value in (constants | initial).items() if isinstance(value, float)}
    estimated = {
        name: scalar(
            f"{name}.initial" if name in initial else name, prior, name in system.positive, settings.filter.refine
        )
        for name, prior in (constants | initial).items()
        if not isinstance(prior, float)
    }
    curves = (
        curve_of(
            name,
            spec,
            levels[name] or _default_level(sizes.get(name, 1.0), name in system.positive),
            record,
            settings.filter,
        )
        for name, spec in settings.varying.items()
    )
    spreads = _spreads(system, record, initial, state_sizes)
    problem = Problem(
        system=system,
        record=record,
        drivers=experiment.drivers,
        changes=experiment.changes,
        known=known,
        start=Start(expressions, rest),
        initial={state: estimated[state] for state in system.states if state in estimated},
        constants={name: estimated[name] for name in system.constants if name in estimated},
        curves=tuple(curves),
        noise=_noise(settings.noise, system, record, spreads),
        sizes=state_sizes,
        spreads=spreads,
        bounds={name: spec.bounds.interval for name, spec in settings.varying.items() if spec.bounds},
    )
    return Posed(problem, given | initial, unscaled)


def _node(value: Initial, experiment: Experiment) -> Node:
    return parse(written_out(value, experiment.model)) if isinstance(value, str) else Number(moments_of(value)[0])


def _rest(experiment: Experiment, given: Mapping[str, Initial], defaults: Mapping[str, Normal]) -> Rest:
    assert experiment.steady
    seeds = {**defaults, **given, **experiment.steady.initial}
    return Rest(
        {name: _node(value, experiment) for name, value in experiment.steady.constants.items()},
        {state: _node(seeds.get(state, 0.0), experiment) for state in experiment.system.states},
    )


def pose_settled(experiment: Experiment, choices: Settings, walks: Mapping[int, Walk]) -> Problem:
    """The problem under a result's choices. As the single pass reads them, they leave nothing to search for.

    `walks` are those that refinement found, by curve, which choices hold only in part.
    """
    varying = dict(choices.varying)
    for index, walk in walks.items():
        name, levels = experiment.system.curves[index], {"sd": walk.sd, "timescale": walk.timescale}
        varying[name] = varying[name].model_copy(update={"walk": WalkSettings(order=walk.order, **levels)})
    settled = choices.with_filter(refine=False).model_copy(update={"varying": varying})
    return pose(experiment, settled).problem.with_walks(walks)


def _horizon(request: Request, record: Record) -> float:
    return record.span if request.grid is None else max(record.span, grid_times(request.grid).max() - record.origin)


def _typical(value: Value) -> float:
    centre, sd = moments_of(value)
    return math.copysign(max(abs(centre), sd), centre)


def _typical_level(level: Level, positive: bool) -> float:
    return (
        math.exp(min(level.centre, 300)) if positive else math.copysign(max(abs(level.centre), level.sd), level.centre)
    )


def _stated_level(spec: Varying, positive: bool) -> Level | None:
    if spec.prior:
        centre, sd = moments_of(spec.prior)
        return Level(centre, sd, sd)
    return level_of(spec.likely_range, positive) if spec.likely_range else None


def _default_level(size: float, positive: bool) -> Level:
    """Off 0, where a mass would divide by it and a rate would switch its term off."""
    return Level(math.log(size), 3.0, 0.7) if positive else Level(size / 2, 10 * size, size / 2)


def log_normal(median: float, log_sd: float) -> Normal:
    mean = median * math.exp(log_sd**2 / 2)
    return Normal(mean=mean, sd=mean * math.sqrt(math.expm1(log_sd**2)))


def _default_initial(state: str, system: System, record: Record, size: float) -> Normal:
    if state not in record.columns:
        centre = size if state in system.singular else 0.0
        return log_normal(size / 2, 2.5) if state in system.positive else Normal(mean=centre, sd=5 * size)
    values = record.columns[state].values
    if state in system.positive:
        return log_normal(float(values[0]) if values[0] > 0 else size / 100, 2.5)
    return Normal(mean=float(values[0]), sd=3 * record.columns[state].spread or size)


def _spreads(system: System, record: Record, initial: Mapping[str, Value], sizes: Floats) -> Floats:
    spreads = (
        record.columns[state].spread if state in record.columns else moments_of(initial.get(state, 0.0))[1]
        for state in system.states
    )
    return np.array([spread or 0.3 * size for spread, size in zip(spreads, sizes.tolist(), strict=True)])


def _level(setting: Any) -> Any:
    return setting.relative if isinstance(setting, Relative) else setting


def _noise(noise: Noise, system: System, record: Record, spreads: Floats) -> NoiseLevels:
    measured = [noise.of(name) for name in record.columns]
    given = [how.relative if how.is_log_normal else how.sd for how in measured]
    shares = [None if how.is_log_normal else how.relative for how in measured]
    # Of an expression or of counts this is only the order of magnitude.
    observation = [sd if isinstance(sd, float) else rough_noise(record.readings(i)) for i, sd in enumerate(given)]
    process, open_process = np.zeros((2, len(system.states))), np.zeros((2, len(system.states)), dtype=bool)
    for state, setting in noise.process.items():
        place = RELATIVE if isinstance(setting, Relative) else ABSOLUTE, system.states.index(state)
        if _level(setting) == "auto":
            open_process[place] = True
            process[place] = 0.02 * (1 if isinstance(setting, Relative) else spreads[place[1]]) / record.spacing**0.5
        else:
            process[place] = _level(setting)
    return NoiseLevels(
        observation=np.array(observation, dtype=np.float64),
        floors=record.noise_floors if "auto" in given else np.zeros(len(given)),
        relative=np.array(
            [share if isinstance(share, float) else _FIRST_SHARE * (share == "auto") for share in shares]
        ),
        open_relative=np.array([share == "auto" for share in shares]),
        pooled=np.zeros((2, len(given))),
        process=process,
        open_observation=np.array([sd == "auto" for sd in given]),
        open_process=open_process,
        inflation=np.zeros(process.shape),
        drift=np.zeros(len(given)),
        memory=np.ones(len(given)),
    )
