"""Checks that the readings suit the way in which they are said to be measured."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from tvpfit.arrays import Flags, Floats
from tvpfit.errors import Path, refusal
from tvpfit.model.parser import names_used
from tvpfit.model.tree import Call, Name, evaluate, walk
from tvpfit.spec.experiment_checks import among
from tvpfit.spec.noise import Measurement
from tvpfit.spec.observations import model_time, steps_of
from tvpfit.spec.parts import Model

if TYPE_CHECKING:
    from tvpfit.spec.request import Request


def _refuse_any(name: str, faulty: Flags, problem: str) -> None:
    if faulty.any():
        raise refusal(("observations", name, int(faulty.argmax())), problem.replace("HOW MANY", str(faulty.sum())))


def check_noise(request: Request) -> None:
    model = request.system
    observed = [name for name in request.observations if name in model.equations or name in model.outputs]
    among(("noise", "observation"), request.noise.observation, [*observed, *model.inputs], "a measured column")
    if observed and request.start is None and all(_has_no_step(request, name) for name in observed):
        problem = "a running total needs two readings; add one, or give the 'start' at which it was 0."
        raise refusal(("observations", observed[0]), problem)
    for name in request.noisy_inputs:
        _check_noisy_input(request, name)
    among(("noise", "process"), request.noise.process, model.equations, "a state")
    for name, given in request.noise.observation.items():
        if isinstance(given, float | str):
            continue
        path = ("noise", "observation", name)
        how = request.noise.of(name)
        values = np.array(request.observations[name], dtype=np.float64)
        if how.since:
            _check_since(request, name, (*path, "since"))
        if how.cumulative:
            values = _steps(request, name, path, values)
        if how.counts:
            falls = "a running total cannot fall" if how.cumulative else "a count is not below 0"
            _refuse_any(name, values < 0, f"{falls}; correct the cell or make it null.")
            _refuse_any(name, values % 1 > 0, "a count is a whole number; give what was counted, and scale the model.")
        if how.is_log_normal:
            low = how.limits.low if how.limits else None
            _refuse_any(
                name,
                (values if low is None else np.maximum(values, low)) <= 0,
                "relative noise alone needs values above 0, and HOW MANY are not. Say how they were measured: "
                "'limits' for a detection limit, 'counts', or an 'sd' beside 'relative'.",
            )
        _check_sd(request, name, how, values)
        if not request.filter.refine:
            _check_single_pass(request, path, how)


def _has_no_step(request: Request, name: str) -> bool:
    """Whether a column is empty, or is a running total with one reading."""
    cells = request.observations[name]
    return sum(cell is not None for cell in cells) <= bool(request.noise.of(name).cumulative)


def counters_in(column: str, model: Model) -> set[str]:
    return set(model.counters) & set(names_used(model.outputs.get(column, column), tables=model.lookups))


def rival_reader(request: Request, column: str) -> str | None:
    """Another column that reads one of this one's counters in other rows. A counter can restart for only one."""
    model = request.system
    empty = [cell is None for cell in request.observations[column]]
    for other, cells in request.observations.items():
        is_observed = other in model.equations or other in model.outputs
        shares_a_counter = is_observed and counters_in(other, model) & counters_in(column, model)
        if shares_a_counter and empty != [cell is None for cell in cells]:
            return other
    return None


def _check_since(request: Request, name: str, path: Path) -> None:
    if not counters_in(name, request.system):
        raise refusal(path, "this is for what the model counts; list the state in 'model.counters'.")
    if request.noise.of(name).since == "reading" and (other := rival_reader(request, name)):
        raise refusal(path, f"'{other}' reads the same counter in other rows; give each column a counter of its own.")


def _check_noisy_input(request: Request, name: str) -> None:
    path = ("noise", "observation", name)
    model = request.system
    if not request.filter.refine:
        raise refusal(path, "the single pass takes inputs as exact; leave 'filter.refine' out.")
    for text in (*model.equations.values(), *model.outputs.values()):
        delays = (part for part in walk(model.tree(text)) if isinstance(part, Call) and part.function == "delay")
        if any(part.arguments[0] == Name(name) for part in delays):
            raise refusal(path, "only an exact input can be delayed; leave this out, or use a chain of lags.")


def _steps(request: Request, name: str, path: Path, totals: Floats) -> Floats:
    model = request.system
    times, _ = model_time(request.observations["t"], request.time_unit)
    if not counters_in(name, model):
        raise refusal((*path, "cumulative"), "this is for what the model counts; list the state in 'model.counters'.")
    if len(np.unique(times)) < len(times):
        raise refusal(("observations", "t"), f"the running total '{name}' needs one row for each time.")
    order = times.argsort()
    steps = np.empty(len(times))
    steps[order] = steps_of(totals[order])
    return steps


def _check_sd(request: Request, name: str, how: Measurement, values: Floats) -> None:
    names = [used for used, key in how.names().items() if key == "sd"]
    columns = {n: np.array(request.observations[n], float) for n in names if n in request.auxiliary_columns}
    for column, cells in columns.items():
        _refuse_any(column, np.isnan(cells) & ~np.isnan(values), f"the sd of '{name}' needs it; fill the cell.")
    known = columns | {n: value for n in names if isinstance(value := request.constants.get(n), float)}
    if isinstance(how.sd, str) and how.sd != "auto" and len(known) == len(names):
        with np.errstate(all="ignore"):
            sds = evaluate(request.system.tree(how.sd), known) + 0 * values
        sound = (sds >= 0) if how.relative else (sds > 0)
        _refuse_any(next(iter(columns), name), ~(sound | np.isnan(values)), f"the sd of '{name}' has to be above 0.")


def _check_single_pass(request: Request, path: Path, how: Measurement) -> None:
    known = {name for name, value in request.constants.items() if isinstance(value, float)}
    unknown = [key for name, key in how.names().items() if name not in (*known, *request.auxiliary_columns, "t")]
    mixed = ["relative"] * (how.sd is not None and how.relative is not None)
    for key in [key for key in ("counts", "limits") if getattr(how, key)] + mixed + unknown:
        problem = "the single pass needs normal or log-normal noise whose size it knows; leave 'filter.refine' out."
        raise refusal((*path, key), problem)
