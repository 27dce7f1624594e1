"""Several runs of one model. Each is checked and fitted as a request of its own, with what it inherits filled in."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Annotated, Literal

from pydantic import Field

from tvpfit.errors import Fault, Path, RequestError, refusal, shorten, suggest
from tvpfit.spec.base import Identifier, Part
from tvpfit.spec.calibration import Calibration, digest_of
from tvpfit.spec.experiment import Event, Initial, Start, Steady, SteadyOrFlag
from tvpfit.spec.lists import MayBeLists
from tvpfit.spec.noise import Noise
from tvpfit.spec.observations import Observations
from tvpfit.spec.parts import Between, Grid, Normal, Value

if TYPE_CHECKING:
    from tvpfit.spec.request import Request

# The name under which the request's own observations are kept among its runs.
MAIN = ""
RunName = Annotated[str, Field(min_length=1, max_length=100, pattern=r"^[^\x00-\x1f]*$")]
Recorded = dict[Identifier, Literal["linear", "hold"]]


class Run(Part):
    """A further run of the same model."""

    observations: Observations
    """Its rows, as in a request."""
    recorded: Recorded = Field(default_factory=dict)
    """Varying parameter → how it runs between rows: it was logged in this run, in the column of its name. That makes
    this a calibration run."""
    constants: Annotated[dict[Identifier, Value], MayBeLists] = Field(default_factory=dict)
    """Laid over the request's. A prior here is estimated for this run alone."""
    initial: dict[str, Initial] = Field(default_factory=dict)
    """Laid over the request's. Each run's initial state is estimated apart."""
    start: Start | None = None
    """Default: the request's."""
    steady: SteadyOrFlag | None = None
    """Default: the request's. Given here, only this run's `initial` is laid over the rest."""
    events: list[Event] | None = Field(None, fail_fast=True)
    """Default: the request's."""
    grid: Grid | None = None
    """Where its curves are reported. Default: even, over its rows."""


def runs_of(request: Request) -> dict[str, Run]:
    """With the request's own rows first, if it has any."""
    if request.runs and not request.observations:
        return request.runs
    own = Run.model_construct(observations=request.observations, recorded=request.recorded, grid=request.grid)
    return {MAIN: own} | request.runs


def shared_constants(request: Request, name: str) -> list[str]:
    """Those that a run estimates together with the others."""
    priors = [key for key, value in (request.constants | _calibrated(request)).items() if not isinstance(value, float)]
    return sorted(key for key in priors if name == MAIN or key not in request.runs[name].constants)


def _calibrated(request: Request) -> dict[str, Value]:
    """Priors that name the calibrated constants and give their size. Their joint posterior is applied apart."""
    constants = request.calibration.constants if isinstance(request.calibration, Calibration) else {}
    return {
        name: Normal(mean=each.value, sd=each.value * math.sinh(min(each.sd, 5)) if each.scale == "log" else each.sd)
        for name, each in constants.items()
    }


def _middle(value: Initial) -> float | str:
    if isinstance(value, Normal):
        return value.mean
    if isinstance(value, Between):
        return (value.low + value.high) / 2
    return value


def alone(request: Request, name: str, run: Run) -> Request:
    """One run as a request, unchecked. A logged curve is an input there."""
    model = request.system
    columns = {key: level for key, level in request.noise.observation.items() if key in run.observations}
    inherited: dict[str, object] = {
        "model": model.model_copy(update={"inputs": model.inputs | run.recorded}),
        "constants": request.constants | _calibrated(request) | run.constants,
        "varying": {key: spec for key, spec in request.varying.items() if key not in run.recorded},
        "initial": request.initial | run.initial,
        "noise": Noise.model_construct(observation=columns, process=request.noise.process),
    }
    inherited |= {key: value for key in ("start", "steady", "events") if (value := getattr(run, key)) is not None}
    if run.steady:
        given = Steady() if run.steady is True else run.steady
        seeds = {state: _middle(value) for state, value in request.initial.items()} | given.initial
        inherited |= {"steady": given.model_copy(update={"initial": seeds}), "initial": run.initial}
    own = {"observations": run.observations, "grid": run.grid, "recorded": {}, "runs": {}, "calibration": None}
    return request.model_copy(update=inherited | own | {"predictions": []})


def in_run(error: RequestError, request: Request, name: str) -> RequestError:
    """The faults of one run as a request, at their places in the whole request."""

    if name == MAIN:
        return error
    faults = []
    for fault in error.faults:
        if _is_given_by(request.runs[name], fault.path):
            faults.append(Fault(("runs", name, *fault.path), fault.message))
        else:
            faults.append(Fault(fault.path, f"in the run '{shorten(name)}', {fault.message}"))
    return RequestError(*faults)


def _is_given_by(run: Run, path: Path) -> bool:
    """Whether a run states this part itself, and does not inherit it."""
    if not path or path[0] not in Run.model_fields:
        return False
    own = getattr(run, str(path[0]))
    if isinstance(own, dict) and path[0] != "observations":
        return len(path) > 1 and path[1] in own
    return own is not None


def place_of(name: str, *path: str) -> Path:
    return path if name == MAIN else ("runs", name, *path)


def run_named(request: Request, name: str | None, path: Path) -> str:
    """The run that a prediction or later rows are for."""
    if name is None and (request.observations or not request.runs):
        return MAIN
    if name is None or name not in request.runs:
        said = "the request has no rows of its own, so name a run." if name is None else "there is no such run."
        raise refusal(path, f"{said} {suggest(name or '', request.runs)}")
    return name


def check_runs(request: Request) -> None:
    """What concerns the runs together."""
    runs = runs_of(request)
    if not request.filter.refine:
        problem = "the single pass takes one run and no calibration; leave 'refine' out."
        raise refusal(("filter", "refine"), problem)
    for key in ("recorded", "grid"):
        if MAIN not in runs and getattr(request, key):
            raise refusal((key,), "this is for the request's own observations, and it has none; give it in each run.")
    for name, run in runs.items():
        _check_recorded(request, name, run)
    for key in request.noise.observation.keys() & request.varying.keys():
        raise refusal(("noise", "observation", key), "the log of a curve is taken as exact; leave this out.")
    columns = {key for run in runs.values() for key in run.observations} - {"t"}
    for key in request.noise.observation.keys() - columns:
        raise refusal(("noise", "observation", key), f"no run has this column. {suggest(key, sorted(columns))}")
    if request.calibration is not None:
        _check_calibration(request, request.calibration)


def _check_recorded(request: Request, name: str, run: Run) -> None:
    for key in run.recorded:
        if key not in request.varying:
            problem = f"'{key}' is not a varying parameter. {suggest(key, request.varying)}"
            raise refusal(place_of(name, "recorded", key), problem)
        if key not in run.observations:
            raise refusal(place_of(name, "observations", key), f"'{key}' is recorded; add the column of its values.")


def _check_calibration(request: Request, calibration: Calibration | str) -> None:
    if isinstance(calibration, str):
        problem = "only a service knows a job by its id; give the 'calibration' of that job's result."
        raise refusal(("calibration",), problem)
    if calibration.equations != digest_of(request.system):
        problem = "it was made for other equations, outputs or counters; use those, or calibrate again."
        raise refusal(("calibration",), problem)
    if request.time_unit and calibration.time_unit not in (None, request.time_unit):
        raise refusal(("time_unit",), f"the calibration is in {calibration.time_unit}s; use those, or calibrate again.")
    for key in calibration.constants:
        if key in request.varying:
            raise refusal(("varying", key), f"the calibration holds '{key}' as a constant; calibrate again.")
        if isinstance(request.constants.get(key), float):
            raise refusal(("constants", key), f"the calibration holds '{key}'; remove this number, or the calibration.")
