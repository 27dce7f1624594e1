"""Make noisy data from a model with known curves, to try an experiment before running it."""

import secrets
from collections.abc import Mapping, Sequence
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from tvpfit.arrays import Floats
from tvpfit.draws import generator
from tvpfit.errors import EstimationError, refusal, suggest
from tvpfit.model.parser import EquationError, names_used, with_names_replaced
from tvpfit.posterior.forecast import with_new_events
from tvpfit.posterior.members import Members
from tvpfit.posterior.runner import Runner
from tvpfit.problem.counters import restarts_at
from tvpfit.problem.events import with_earlier_cycles
from tvpfit.problem.hypothesis import Hypothesis
from tvpfit.problem.measured import column_of
from tvpfit.problem.pose import first_hypothesis
from tvpfit.problem.resolve import resolve
from tvpfit.problem.settings import Settings
from tvpfit.progress import Progress
from tvpfit.spec.base import Identifier, Part, Real, validated
from tvpfit.spec.experiment import Amount, Event, SteadyOrFlag, cycle_length
from tvpfit.spec.lists import MayBeLists
from tvpfit.spec.noise import Measurement, Noise
from tvpfit.spec.observations import Observations, holds_durations
from tvpfit.spec.parts import Grid, Model, grid_times
from tvpfit.spec.request import ModelOrName, Request, model_named, parse_request
from tvpfit.spec.unrolling import elements_named


class _Experiment(Part):
    model: ModelOrName
    constants: Annotated[dict[Identifier, Real], MayBeLists] = Field(default_factory=dict)
    varying: dict[Identifier, str] = Field(default_factory=dict)
    initial: dict[str, Amount] = Field(default_factory=dict)
    start: Real | None = None
    steady: SteadyOrFlag = False
    events: list[Event] = Field(default_factory=list)
    inputs: Observations = Field(default_factory=dict)
    noise: Noise = Field(default_factory=Noise)
    times: Grid


def simulate(
    spec: Mapping[str, Any], *, times: Any, observe: Sequence[str] | None = None, seed: int | None = None
) -> dict[str, list[float | None]]:
    """Columns that can be given as a request's `observations`.

    `spec` has `model`, `constants` and `initial` as numbers, `varying` as formulas in `t`, the columns of any `inputs`,
    and `noise`, `start`, `steady` and `events` as in a request. A column that an sd names is among the `inputs`.
    `times` is a grid or an array. `observe` defaults to the columns that are given noise,
    or else to every state and output.
    """
    if holds_durations(times):
        raise refusal(("times",), "give numbers, in the unit of time of the equations, and not durations.")
    grid = times if isinstance(times, Mapping) else np.asarray(times).tolist()
    experiment = validated(_Experiment, {**spec, "times": grid})
    model = _with_formulas(experiment)
    stamps = grid_times(experiment.times)
    observable = [*model.equations, *model.outputs]
    given_noise = [name for name in experiment.noise.observation if name not in model.inputs]
    names = elements_named(("observe",), observe or given_noise or observable, model)
    for name in names:
        if name not in observable:
            raise refusal(("observe",), f"'{name}' is not a state or an output. {suggest(name, observable)}")
    request = _as_request(experiment, model, stamps, names)
    if seed is None:
        seed = secrets.randbits(32)
    # What a fit would estimate as further curves is given here, or drawn.
    hypothesis = first_hypothesis(resolve(request, Settings.of(request, seed), aside={}, curves=()))
    record = hypothesis.record
    events = with_earlier_cycles(request.events, record, cycle_length(experiment.steady))
    hypothesis = with_new_events(hypothesis, events)
    nodes = record.times
    rng = generator(seed, 4)
    nothing = np.empty((0, 1))
    with np.errstate(all="ignore"):
        start = Members(hypothesis, nothing, hypothesis.unknowns.starting_states(nothing), nothing)
        scattered = hypothesis.run.scattered_times
        stops = np.union1d(nodes, scattered[scattered < record.span])
        path = Runner(start, stops, restarts_at(hypothesis, stops), rng, Progress()).at(nodes)[:, :, 0]
        if (lost := np.isnan(path[:, 0])).any():
            when = record.origin + nodes[lost].min()
            raise EstimationError("diverged", f"The model blew up by t = {when:.6g}. Check its signs and units.")
        table: dict[str, list[Any]] = {"t": stamps.tolist()}
        # The record is in order of time, after any empty row for the start.
        order = np.append([-1] * (experiment.start is not None), stamps.argsort(kind="stable")).astype(np.int64)
        for name in names:
            rows = order[record.rows_of[name]]
            values = np.full(len(stamps), np.nan)
            values[rows] = path[np.searchsorted(nodes, record.columns[name].times), observable.index(name)]
            if name in request.noise.observation:
                values[rows] = _measured(hypothesis, name, path, rng)
                values[np.isnan(values)] = 0 if request.noise.of(name).cumulative else np.nan
            table[name] = [value if np.isfinite(value) else None for value in values.tolist()]
    table.update(experiment.inputs)
    for name in model.inputs:
        if name in experiment.noise.observation:
            table[name] = _noisy_input(name, table[name], experiment.noise.of(name), rng)
    return table


def _noisy_input(name: str, cells: list[Any], how: Measurement, rng: np.random.Generator) -> list[float | None]:
    """The model was driven by the true values, and these are what was logged of them."""
    level = how.relative if how.is_log_normal else how.sd
    if not isinstance(level, float) or len(how.model_dump(exclude_none=True)) > 1:
        raise refusal(("noise", "observation", name), 'for an input, give a number or {"relative": a number}.')
    values = np.array(cells, dtype=np.float64)
    errors = level * rng.standard_normal(len(values))
    logged = values * np.exp(errors) if how.is_log_normal else values + errors
    return [None if np.isnan(value) else value for value in logged.tolist()]


def _measured(hypothesis: Hypothesis, name: str, path: Floats, rng: np.random.Generator) -> Floats:
    """One column's readings, from all that can be observed at each node."""
    record = hypothesis.record
    index = list(record.columns).index(name)
    how = record.measurements[index]
    states = dict(zip(hypothesis.system.observables, path.T, strict=True))
    clean = states[name][np.searchsorted(record.times, record.columns[name].times)]
    family = column_of(hypothesis, index, hypothesis.run.known, states).family
    values = family.draw(np.log(clean.clip(0)) if record.cells.relative[index] else clean, rng)
    values = np.exp(values) if how.is_log_normal else values % how.wrap if how.wrap else values
    return values.cumsum() if how.cumulative else values.clip(*how.limits.interval) if how.limits else values


def _with_formulas(experiment: _Experiment) -> Model:
    """The model with each varying parameter written out."""
    model = model_named(experiment.model)
    formulas = experiment.varying
    texts = (*model.equations.values(), *model.outputs.values())
    used = {name for text in texts for name in names_used(text, tables=model.lookups)}
    for name, formula in formulas.items():
        if name not in used:
            raise refusal(("varying", name), f"no equation or output uses '{name}'. {suggest(name, used)}")
        try:
            others = set(names_used(formula, tables=model.lookups)) - {"t"}
        except EquationError as error:
            raise refusal(("varying", name), str(error)) from None
        if others:
            raise refusal(("varying", name), f"give a formula in t alone; it uses '{min(others)}'.")

    def written_out(texts: dict[str, str]) -> dict[str, str]:
        return {key: with_names_replaced(text, formulas) for key, text in texts.items()}

    positive = [name for name in model.positive if name not in formulas]
    changes: dict[str, object] = {
        key: written_out(getattr(model, key)) for key in ("equations", "outputs", "definitions")
    }
    changes |= {"positive": positive, "units": {}}
    return model.model_copy(update=changes)


def _as_request(experiment: _Experiment, model: Model, stamps: Floats, names: list[str]) -> Request:
    """A request with no unknowns. Its readings are blanks that only mark the rows."""
    started = elements_named(("initial",), experiment.initial, model)
    for state in model.equations:
        if state not in started and state not in model.counters and not experiment.steady:
            raise refusal(("initial", state), "give every state's value at the earliest time.")
    for kind, levels in experiment.noise:
        for name, level in levels.items():
            how = experiment.noise.of(name) if kind == "observation" else level
            if "auto" in (how, getattr(how, "sd", None), getattr(how, "relative", None)):
                raise refusal(("noise", kind, name), "a simulation has no data to choose noise from; give a number.")
    for number, event in enumerate(experiment.events):
        if event.scatter == "auto":
            raise refusal(("events", number, "scatter"), "a simulation has no data to find it from; give a number.")
    of_outputs = {name: how for name, how in experiment.noise.observation.items() if name not in model.inputs}
    blanks = {name: [1.0] * len(stamps) for name in names}
    return parse_request(
        {
            "model": model,
            "constants": experiment.constants,
            "initial": experiment.initial,
            "observations": experiment.inputs | blanks | {"t": stamps},
            "noise": experiment.noise.model_copy(update={"observation": of_outputs}),
            "start": experiment.start,
            "steady": experiment.steady,
            "events": experiment.events,
        }
    ).unrolled()
