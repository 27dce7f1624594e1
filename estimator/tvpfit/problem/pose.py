"""From a request to a problem, and from a problem to the hypotheses that a fit starts from."""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from tvpfit.arrays import Floats
from tvpfit.basis.matern import Matern
from tvpfit.noise.kind import NoiseKind
from tvpfit.noise.logger import rough_noise
from tvpfit.problem.curve import Form
from tvpfit.problem.forms import as_spline, first_form
from tvpfit.problem.hypothesis import Hypothesis, NoiseLevels
from tvpfit.problem.population import typical_of
from tvpfit.problem.priors import Scalar
from tvpfit.problem.problem import Problem, Run
from tvpfit.problem.resolve import resolve, with_settings
from tvpfit.problem.settings import Settings
from tvpfit.problem.unknowns import Unknowns
from tvpfit.solve.ensemble import ABSOLUTE, LOGGED, PLAIN, RELATIVE
from tvpfit.spec.calibration import Calibration
from tvpfit.spec.noise import Relative
from tvpfit.spec.parts import WalkSettings
from tvpfit.spec.request import Request
from tvpfit.spec.runs import runs_of, shared_constants

# First guesses: noise in proportion to the value, and process noise per row as a share of a state's spread.
_FIRST_RELATIVE = 0.1
_FIRST_PROCESS = 0.02


def pose(request: Request, seed: int, names: Collection[str]) -> Problem:
    """The problem of the request's runs that have these names."""
    calibration = request.calibration if isinstance(request.calibration, Calibration) else None
    given = runs_of(request)
    runs = []
    for name, own in request.each_run().items():
        if name in names:
            run = resolve(own, Settings.of(own, seed), name)
            shared = (typical_of(key) if key in run.population else key for key in shared_constants(request, name))
            is_calibration_run = bool(given[name].recorded)
            run = replace(run, one_of=len(names), shared=frozenset(shared), is_calibration_run=is_calibration_run)
            runs.append(_with_calibration(run, calibration) if calibration else run)
    # A run whose curves are all unknown has nothing to say of calibrated constants that could be trusted.
    logs_a_curve = any(run.is_calibration_run for run in runs)
    return Problem(tuple(runs), seed, holds_calibration=bool(request.varying) and not logs_a_curve)


def _with_calibration(run: Run, calibration: Calibration) -> Run:
    """With the calibration as the joint prior of the constants that it gives."""
    count = len(calibration.constants)
    correlation_factor = np.linalg.cholesky(np.reshape(calibration.correlations, (count, count)))
    constants = dict(run.constants)
    rows: dict[str, Floats] = {}
    for (name, given), row in zip(calibration.constants.items(), correlation_factor, strict=True):
        if name not in run.shared:
            continue
        rows[name] = given.sd * row
        if given.scale == "log":
            constants[name] = Scalar(name, math.log(given.value), given.sd, LOGGED)
        else:
            constants[name] = Scalar(name, given.value, given.sd, PLAIN)
    return replace(run, constants=constants, calibrated=rows)


def first_hypotheses(problem: Problem) -> list[Hypothesis]:
    """One for each run. A curve that the runs share has one form in all of them."""
    hypotheses = [first_hypothesis(run) for run in problem.runs]
    if problem.holds_calibration:
        hypotheses = [replace(each, held=each.run.calibrated) for each in hypotheses]
    shared = {name: None for run in problem.runs for name, spec in run.settings.varying.items() if spec.shared}
    for name in shared:
        sharing = [each for each in hypotheses if name in each.system.curves]
        if len(sharing) < 2:
            continue
        longest = max(sharing, key=lambda each: (each.record.span, each.record.rows))
        curve, process = longest.form(longest.system.curves.index(name))
        form = as_spline(Form(replace(curve, shared=True), process), longest.record)
        for number, each in enumerate(hypotheses):
            if name in each.system.curves:
                hypotheses[number] = each.with_form(each.system.curves.index(name), form)
    return hypotheses


def first_hypothesis(run: Run) -> Hypothesis:
    """With each curve as the settings state it, and as a Gaussian process where they leave its form open."""
    forms = [first_form(name, spec, run) for name, spec in run.settings.varying.items()]
    unknowns = Unknowns(run, tuple(form.curve for form in forms))
    processes = {index: form.process for index, form in enumerate(forms) if form.process}
    return Hypothesis(unknowns, processes, _first_noise(run))


def chosen_hypothesis(run: Run, choices: Settings, processes: Mapping[int, Matern]) -> Hypothesis:
    """The hypothesis that a result's choices state, as the single pass reads them.

    `processes` are by curve. Choices hold them only in part: without a profile or a logarithmic clock.
    """
    varying = dict(choices.varying)
    for index, process in processes.items():
        name = run.system.curves[index]
        walk = WalkSettings(order=process.order, sd=process.sd, timescale=process.timescale)
        varying[name] = varying[name].model_copy(update={"walk": walk})
    stated = choices.with_filter(refine=False).model_copy(update={"varying": varying})
    # The choices give everything a size, but one that nothing revealed is no better known for that.
    hypothesis = first_hypothesis(replace(with_settings(run, stated), unscaled=run.unscaled))
    for index, process in processes.items():
        hypothesis = hypothesis.with_process(index, process)
    return hypothesis


def _first_noise(run: Run) -> NoiseLevels:
    """The levels that the settings state, and a first guess at those that they leave to the data."""
    record = run.record
    columns = len(record.columns)
    sds = np.zeros(columns)
    relatives = np.zeros(columns)
    estimates_sd = np.zeros(columns, dtype=bool)
    estimates_relative = np.zeros(columns, dtype=bool)
    for index, name in enumerate(record.columns):
        how = run.settings.noise.of(name)
        # Log-normal noise is plain noise on the scale of the logarithm.
        sd = how.relative if how.is_log_normal else how.sd
        relative = None if how.is_log_normal else how.relative
        # Of an expression or of counts, this is only the order of magnitude.
        sds[index] = sd if isinstance(sd, float) else rough_noise(record.readings(index))
        estimates_sd[index] = sd == "auto"
        estimates_relative[index] = relative == "auto"
        if isinstance(relative, float):
            relatives[index] = relative
    relatives[estimates_relative] = _FIRST_RELATIVE

    process = np.zeros((2, len(run.system.states)))
    estimates_process = np.zeros(process.shape, dtype=bool)
    for state, setting in run.settings.noise.process.items():
        row = run.system.states.index(state)
        kind = RELATIVE if isinstance(setting, Relative) else ABSOLUTE
        level = setting.relative if isinstance(setting, Relative) else setting
        if level == "auto":
            unit = 1.0 if kind == RELATIVE else run.spreads[row]
            process[kind, row] = _FIRST_PROCESS * unit / math.sqrt(record.spacing)
            estimates_process[kind, row] = True
        else:
            process[kind, row] = level

    return NoiseLevels(
        sd=sds,
        relative=relatives,
        floors=record.noise_floors if estimates_sd.any() else np.zeros(columns),
        process=process,
        estimates_sd=estimates_sd,
        estimates_relative=estimates_relative,
        estimates_process=estimates_process,
        correlated_sd=np.zeros(columns),
        correlation_time=np.ones(columns),
        common=np.zeros(columns),
        kinds=(NoiseKind(),) * columns,
    )
