"""Does a curve vary at all? And after a poor fit: does some constant?"""

import math
from dataclasses import replace

import numpy as np
from scipy.special import expit

from tvpfit import odds
from tvpfit.arrays import Floats
from tvpfit.basis.constant import Constant
from tvpfit.candidates.rival import Rival, with_form
from tvpfit.candidates.screen import screened_log_evidence
from tvpfit.candidates.selection import Chosen
from tvpfit.inference.fit import RunFit
from tvpfit.inference.linearise import Trajectory
from tvpfit.inference.refine import refit
from tvpfit.inference.regression import regression_at
from tvpfit.model.indices import indices_of
from tvpfit.model.tree import names_in
from tvpfit.problem.curve import Curve, Form, Level
from tvpfit.problem.forms import process_of
from tvpfit.problem.hypothesis import Hypothesis
from tvpfit.problem.unknowns import Unknowns
from tvpfit.progress import Progress
from tvpfit.spec.parts import Varying
from tvpfit.spec.result import Suspect

# A suspect is expected to swing by this share of its value.
_SWING = 0.2
# Each suspect takes some forty regressions. Past these sizes that would be longer than the fit.
_MOST_SUSPECTS = 20
_MOST_CELLS = 200_000
_MOST_UNKNOWNS = 100


def probability_of_varying(chosen: Chosen, name: str, progress: Progress) -> float:
    """The forms that change with time have half the prior probability between them, and a constant has the rest."""
    best = Rival(chosen.best, name)
    log_evidences = [] if _is_constant(best) else [best.log_evidence]
    for choice in chosen.choices:
        if choice.start.name == name and choice.is_search:
            gain = best.log_evidence - choice.refined[0].log_evidence - odds.ALL_FORMS
            rivals = (*choice.refined, *choice.screened)
            log_evidences = [each.log_evidence + gain for each in rivals if not _is_constant(each)]
    if not log_evidences:
        return 0.0

    flat = best.curve.in_basis(Constant(), shrink=False)
    starts = [_with_curve_flat(each, name) for each in chosen.best.runs]
    constant = refit(with_form(chosen.best.hypotheses, Form(flat)), starts, progress)
    if constant is None:
        return 1.0
    return float(expit(np.logaddexp.reduce(log_evidences) - constant.log_evidence))


def _is_constant(rival: Rival) -> bool:
    return rival.curve.basis.size == 1 and not rival.process


def _with_curve_flat(fit: RunFit, name: str) -> Trajectory:
    hypothesis = fit.hypothesis
    if name not in hypothesis.system.curves:
        return fit.trajectory
    index = hypothesis.system.curves.index(name)
    level = fit.curve_at(index, hypothesis.record.times).mean(keepdims=True)
    return fit.trajectory._replace(point=hypothesis.unknowns.spliced(fit.mean, index, level))


def suspects_of(fit: RunFit, progress: Progress) -> list[Suspect]:
    """The constants that would explain a poor fit if they varied, the best first.

    All become flat curves, so that the model is compiled and integrated once. Each in turn is then screened as a
    Gaussian process. Beside a curve that is one already, the residuals have nothing left to tell.
    """
    hypothesis = fit.hypothesis
    names = _may_vary(hypothesis)
    is_poor = any(verdict.drifts for verdict in fit.verdicts)
    is_free = any(process.may_be_uneven for process in hypothesis.processes.values())
    is_small = len(names) <= _MOST_SUSPECTS and len(fit.mean) <= _MOST_UNKNOWNS
    if not (names and is_poor and is_small) or is_free or len(names) * hypothesis.record.counts.sum() > _MOST_CELLS:
        return []
    flat, point = _as_flat_curves(fit, names)
    base = regression_at(flat, fit.trajectory._replace(point=point), progress)
    if base is None:
        return []

    before = screened_log_evidence(base, flat)
    suspects = []
    for index, name in enumerate(names, len(hypothesis.curves)):
        curve = flat.curves[index]
        freed = replace(curve, level=curve.level._replace(sd=max(curve.level.sd, curve.level.swing)))
        varying = flat.with_form(index, Form(freed, process_of(Varying(), curve.level, flat.record)))
        gain = screened_log_evidence(base, varying, from_scratch=True) - before
        if odds.STRONG < gain < math.inf:
            suspects.append(Suspect(name=name, log_bayes_factor=gain))
    return sorted(suspects, key=lambda each: -each.log_bayes_factor)


def _may_vary(hypothesis: Hypothesis) -> list[str]:
    """Those that a request could move to `varying`. A constant of 0 gives no size to swing by."""
    run = hypothesis.run
    system = run.system
    fixed = run.start.names | run.record.names_in_noise | set(run.start.rest.constants if run.start.rest else ())
    for node in (*system.jumps, *system.lags, *(lag for _, lag in system.delays.values())):
        fixed |= set(names_in(node))
    # An entry cannot be taken out of its list.
    fixed |= {name for name in system.constants if indices_of(name)}
    reaching = system.reaching(run.record.columns)
    return [name for name in system.constants if name in reaching - fixed and run.known.get(name) != 0]


def _as_flat_curves(fit: RunFit, names: list[str]) -> tuple[Hypothesis, Floats]:
    """With its point. A known constant is pinned, and an estimated one is as free as its prior leaves it."""
    hypothesis = fit.hypothesis
    run = hypothesis.run
    unknowns = hypothesis.unknowns
    values = unknowns.constants_at(fit.mean)
    prior_sds = np.linalg.norm(unknowns.factor, axis=1) * unknowns.derivatives(fit.mean)
    curves = []
    for name in names:
        size = abs(values[name]) or 1e-100
        sd = prior_sds[unknowns.names.index(name)] if name in run.constants else 1e-9 * size
        curves.append(Curve(name, Constant(), Level(values[name], sd, _SWING * size)))

    system = replace(
        run.system,
        constants=tuple(name for name in run.system.constants if name not in names),
        curves=(*run.system.curves, *names),
        positive=run.system.positive - set(names),
    )
    constants = {name: prior for name, prior in run.constants.items() if name not in names}
    flat_run = replace(run, system=system, constants=constants, calibrated={})
    flat = Hypothesis(
        Unknowns(flat_run, (*hypothesis.curves, *curves)), hypothesis.processes, hypothesis.noise.without_drift()
    )
    kept = [place for place, name in enumerate(unknowns.names) if name not in names]
    return flat, np.append(fit.mean[kept], [values[name] for name in names])
