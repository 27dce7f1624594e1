"""The result, the history and the ensemble of an answer."""

from typing import Any

import numpy as np

from tvpfit.arrays import Floats
from tvpfit.draws import generator
from tvpfit.problem.priors import natural
from tvpfit.problem.problem import Problem
from tvpfit.progress import Progress
from tvpfit.refine.descend import LocalPosterior
from tvpfit.report.answer import Answer, Times
from tvpfit.report.bands import as_estimate, linked_band, log_normal_band
from tvpfit.report.cautions import extrapolation
from tvpfit.report.curves import describe_curve
from tvpfit.report.forecast import forecast, named_bands, predict_scenario
from tvpfit.search.periods import period_of
from tvpfit.spec.parts import Noise, Scenario
from tvpfit.spec.request import Request
from tvpfit.spec.result import (
    Candidate,
    ColumnFit,
    Diagnostics,
    Ensemble,
    History,
    Prediction,
    Provenance,
    Residuals,
    Result,
    ResultWarning,
)
from tvpfit.version import __version__

_MOST_RESIDUALS = 5_000


def predictions_of(
    problem: Problem, states: Floats, unknowns: Floats, scenarios: list[Scenario], seed: int, progress: Progress
) -> tuple[list[Prediction], list[ResultWarning]]:
    if not scenarios:
        return [], []
    runs = [predict_scenario(problem, states, unknowns, scenario, seed, progress) for scenario in scenarios]
    cautions = [caution for _, found in runs for caution in found]
    cautions += extrapolation(
        problem, unknowns.mean(axis=1), [Times.of(each.grid, problem).local for each in scenarios]
    )
    return [prediction for prediction, _ in runs], cautions


def distinct(cautions: list[ResultWarning]) -> list[ResultWarning]:
    return list({caution.message: caution for caution in cautions}.values())


def result_of(
    request: Request, answer: Answer, choices: dict[str, Any], cautions: list[ResultWarning], progress: Progress
) -> Result:
    """Without the predictions."""
    problem, times, seen, lost = answer.problem, answer.times, answer.seen, list[ResultWarning]()
    if len(beyond := times.beyond(problem)):
        ensemble = (answer.moving, problem.links, answer.states, answer.unknowns)
        ahead, lost = forecast(*ensemble, problem.record.span, beyond, generator(choices["seed"], 3), progress)
        seen = np.concatenate([seen, ahead], axis=1)
    states, undefined = named_bands(answer.moving, times, seen)
    unknowns = linked_band(problem.links, answer.mean, np.sqrt(np.vecdot(answer.root, answer.root)))
    first = len(problem.initial)
    stiff = answer.found.posterior.stiff if answer.refined and answer.found else answer.filter.stiff
    return Result(
        label=request.label,
        grid=times.asked.tolist(),
        epoch=problem.record.epoch,
        time_unit=request.time_unit,
        varying={curve.name: describe_curve(answer, index, unknowns) for index, curve in enumerate(problem.curves)},
        constants={name: as_estimate(unknowns[:, first + index]) for index, name in enumerate(problem.constants)},
        initial={name: as_estimate(unknowns[:, index]) for index, name in enumerate(problem.initial)},
        states=states,
        predictions=[],
        noise=Noise.model_validate(choices["noise"]),
        diagnostics=_diagnostics(answer),
        warnings=cautions + lost + undefined + extrapolation(problem, answer.mean, [times.local]),
        provenance=Provenance(
            version=__version__,
            seed=choices["seed"],
            seconds=0,
            method="refined" if answer.refined else "filter",
            solver="implicit" if stiff else "explicit",
            choices=choices,
        ),
    )


def _candidate(fit: LocalPosterior, index: int, chosen: bool) -> Candidate:
    curve = fit.problem.curves[index]
    return Candidate(
        varying=curve.name,
        basis=curve.basis.name,
        terms=curve.basis.terms,
        period=period_of(fit, index),
        log_evidence=fit.log_evidence,
        chosen=chosen,
    )


def _diagnostics(answer: Answer) -> Diagnostics:
    noise, candidates = answer.problem.noise, []
    if answer.found:
        for index, rivals in answer.found.rivals.items():
            candidates.append(_candidate(answer.found.posterior, index, chosen=True))
            candidates += [_candidate(rival, index, chosen=False) for rival in rivals]
    residuals = {
        name: ColumnFit(
            count=len(series.times),
            misfit=verdict.misfit,
            autocorrelation=verdict.autocorrelation,
            drift_sd=noise.drift[index] or None,
            drift_time=noise.memory[index] if noise.drift[index] else None,
        )
        for index, ((name, series), verdict) in enumerate(
            zip(answer.problem.record.columns.items(), answer.verdicts, strict=True)
        )
    }
    return Diagnostics(
        residuals=residuals, log_evidence=answer.log_evidence, candidates=candidates, members_lost=answer.filter.lost
    )


def _offsets(problem: Problem) -> Floats:
    """By unknown: change points are reported in the user's time, not since the origin."""
    offsets = np.zeros(len(problem.names))
    for index, curve in enumerate(problem.curves):
        if curve.basis.jumps:
            offsets[problem.shape(index)] = problem.record.origin
    return offsets


def history_of(answer: Answer) -> History:
    run, record = answer.filter, answer.problem.record
    problem, nodes = run.problem, run.kept_nodes[run.kept_nodes < run.nodes_done]
    count, logged = len(problem.system.states), problem.system.logged
    means, sds = run.log.history[: len(nodes)].transpose(2, 1, 0).copy()
    means[:count][logged], sds[:count][logged] = log_normal_band(means[:count][logged], sds[:count][logged])[:2]
    means[count:], sds[count:] = linked_band(problem.links, means[count:], sds[count:])[:2]
    means[count:] += _offsets(problem)[:, None]
    names, residuals = problem.system.states + problem.names, {}
    for (name, series), standardised in zip(record.columns.items(), answer.residuals, strict=True):
        kept = slice(None, None, -(-len(standardised) // _MOST_RESIDUALS))
        times, values = (record.origin + series.times[kept]).tolist(), series.values[kept].tolist()
        residuals[name] = Residuals(t=times, observed=values, standardised=standardised[kept].tolist())
    return History(
        t=(record.origin + record.times[nodes]).tolist(),
        mean=dict(zip(names, means.tolist(), strict=True)),
        sd=dict(zip(names, sds.tolist(), strict=True)),
        rows=record.rows,
        thinned=len(nodes) < len(record.times) or max(map(len, answer.residuals)) > _MOST_RESIDUALS,
        residuals=residuals,
    )


def ensemble_of(answer: Answer) -> Ensemble:
    problem = answer.moving
    unknowns = natural(problem.links, answer.unknowns) + _offsets(problem)[:, None]
    sample = np.vstack([problem.natural_states(answer.states), unknowns])
    return Ensemble(
        t=problem.record.origin + problem.record.span,
        names=problem.system.states + problem.names,
        members=sample.T.tolist(),
        mean=sample.mean(axis=1).tolist(),
        covariance=np.atleast_2d(np.cov(sample)).tolist(),
    )
