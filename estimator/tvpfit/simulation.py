"""Make noisy data from a model with known curves, to try an experiment before running it."""

import secrets
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from pydantic import Field

from tvpfit.arrays import Floats
from tvpfit.draws import generator
from tvpfit.errors import EstimationError, refusal, suggest
from tvpfit.model.parser import EquationError, names_used, with_names_replaced
from tvpfit.posterior.forecast import Run, run_on
from tvpfit.posterior.posterior import Members
from tvpfit.problem.resolve import pose, resolve
from tvpfit.problem.settings import Settings
from tvpfit.progress import Progress
from tvpfit.spec.base import Identifier, Part, Real, validated
from tvpfit.spec.checks import check_names
from tvpfit.spec.observations import Observations
from tvpfit.spec.parts import Grid, Model, Noise, Relative, grid_times
from tvpfit.spec.request import ModelOrName, Request, model_named, parse_request


class _Experiment(Part):
    model: ModelOrName
    constants: dict[Identifier, Real] = Field(default_factory=dict)
    varying: dict[Identifier, str] = Field(default_factory=dict)
    initial: dict[str, Real]
    inputs: Observations = Field(default_factory=dict)
    noise: Noise = Field(default_factory=Noise)
    times: Grid


def simulate(
    spec: Mapping[str, Any], *, times: Any, observe: Sequence[str] | None = None, seed: int | None = None
) -> dict[str, list[float | None]]:
    """Columns that can be given as a request's `observations`.

    `spec` has `model`, `constants` and `initial` as numbers, `varying` as formulas in `t`, the columns of any `inputs`,
    and `noise` as in a request. `times` is a grid or an array. `observe` defaults to the columns that are given noise,
    or else to every state and output.
    """
    grid = times if isinstance(times, Mapping) else np.asarray(times).tolist()
    experiment = validated(_Experiment, {**spec, "times": grid})
    model, stamps = _with_formulas(experiment), grid_times(experiment.times)
    observable = [*model.equations, *model.outputs]
    names = list(observe or experiment.noise.observation or observable)
    for name in names:
        if name not in observable:
            raise refusal(("observe",), f"'{name}' is not a state or an output. {suggest(name, observable)}")
    request, seed = _as_request(experiment, model, stamps, names), secrets.randbits(32) if seed is None else seed
    problem = pose(resolve(request), Settings.of(request, seed)).problem
    rng, nodes = generator(seed, 4), problem.record.times
    nothing = np.empty((0, 1))
    with np.errstate(all="ignore"):
        start, resets = problem.starting_states(nothing), np.ones(len(nodes), dtype=bool)
        parts = run_on(Run(Members(problem, start, nothing, nothing), problem.links), nodes, resets, rng, Progress())
        path = np.concatenate([seen for _, seen in parts])[np.searchsorted(nodes, stamps - problem.record.origin), :, 0]
    if (lost := np.isnan(path[:, 0])).any():
        raise EstimationError(
            "diverged", f"The model blew up by t = {stamps[lost].min():.6g}. Check its signs and units."
        )
    table: dict[str, list[Any]] = {"t": stamps.tolist()}
    for name in names:
        clean, level = path[:, observable.index(name)], experiment.noise.observation.get(name, 0.0)
        errors = rng.standard_normal(len(stamps))
        noisy = (
            clean * np.exp(float(level.relative) * errors)
            if isinstance(level, Relative)
            else clean + float(level) * errors
        )
        if problem.system.is_count(name):
            noisy[stamps == problem.record.origin] = np.nan
        table[name] = [value if np.isfinite(value) else None for value in noisy.tolist()]
    table.update(experiment.inputs)
    return table


def _with_formulas(experiment: _Experiment) -> Model:
    """The model with each varying parameter written out."""
    model, formulas = model_named(experiment.model), experiment.varying
    check_names(model, experiment.constants, formulas)
    for name, formula in formulas.items():
        try:
            others = set(names_used(formula)) - {"t"}
        except EquationError as error:
            raise refusal(("varying", name), str(error)) from None
        if others:
            raise refusal(("varying", name), f"give a formula in t alone; it uses '{min(others)}'.")

    def written_out(texts: dict[str, str]) -> dict[str, str]:
        return {key: with_names_replaced(text, formulas) for key, text in texts.items()}

    positive = [name for name in model.positive if name not in formulas]
    changes = {"equations": written_out(model.equations), "outputs": written_out(model.outputs), "positive": positive}
    return model.model_copy(update=changes)


def _as_request(experiment: _Experiment, model: Model, stamps: Floats, names: list[str]) -> Request:
    """A request with no unknowns. Its readings are blanks that only mark the rows."""
    for state in model.equations:
        if state not in experiment.initial and state not in model.counters:
            raise refusal(("initial", state), "give every state's value at the earliest time.")
    for kind, levels in experiment.noise:
        for name, level in levels.items():
            if "auto" in (level, getattr(level, "relative", None)):
                raise refusal(("noise", kind, name), "a simulation has no data to choose noise from; give a number.")
    blanks = {name: [1.0] * len(stamps) for name in names}
    return parse_request(
        {
            "model": model,
            "constants": experiment.constants,
            "initial": experiment.initial,
            "observations": experiment.inputs | blanks | {"t": stamps},
            "noise": experiment.noise,
        }
    )
