"""The answer of each method: the filter's single pass, and the refined posterior."""

import math

import numpy as np
from scipy.special import ndtri, stdtrit

from tvpfit.arrays import Floats
from tvpfit.draws import generator, matched_normal
from tvpfit.filter.ensemble_filter import EnsembleFilter
from tvpfit.model.tree import evaluate
from tvpfit.problem.priors import natural
from tvpfit.problem.problem import Problem
from tvpfit.progress import Progress
from tvpfit.refine.smooth import Smoothed, smoothed
from tvpfit.report.answer import Answer, Times
from tvpfit.report.bands import batches, log_normal_band, normal_band, positive_band, sample_band
from tvpfit.search.search import Found

_FOR_QUANTILES = 1_000


def filtered_answer(problem: Problem, run: EnsembleFilter, times: Times, found: Found | None) -> Answer:
    record, system, log, unknowns = problem.record, run.problem.system, run.log, run.unknowns
    seen = normal_band(log.running[..., 0], log.running[..., 1])
    for row, state in enumerate(system.states):
        if state in system.positive:
            seen[:, :, row] = positive_band(log.running[:, row, 0], log.running[:, row, 1])
    by_slot = np.empty_like(log.innovations)
    by_slot[record.cells.slots] = log.innovations
    misfit = by_slot @ by_slot + len(by_slot) * math.log(2 * math.pi)
    mean = unknowns.sum(axis=1) / unknowns.shape[1]
    return Answer(
        problem=problem,
        mean=mean,
        root=(unknowns - mean[:, None]) * (unknowns.shape[1] - 1) ** -0.5,
        unknowns=unknowns,
        shaped=unknowns[:, : 2 * _FOR_QUANTILES],
        states=run.states,
        times=times,
        seen=seen,
        residuals=[by_slot[block] for block in record.blocks],
        log_evidence=float(-misfit / 2 - np.log(log.spreads).sum() - record.log_jacobian),
        filter=run,
        found=found,
        refined=False,
    )


def refined_answer(found: Found, run: EnsembleFilter, times: Times, seed: int, progress: Progress) -> Answer:
    fit, rng = found.posterior, generator(seed, 1)
    problem, within = fit.problem, times.within(fit.problem)
    # Noise estimated from few residuals makes the posterior a Student's t, which is wider.
    left = max(float(fit.freedom[problem.noise.open_observation].sum()), 1.5)
    root = fit.root * (float(stdtrit(left, 0.975) / ndtri(0.975)) if problem.noise.open_observation.any() else 1)
    count = root.shape[1]

    def sample(members: int) -> tuple[Floats, Floats]:
        normal = matched_normal(count + len(problem.system.states), members, rng)
        return fit.mean[:, None] + root @ normal[:count], normal[count:]

    path = smoothed(problem, fit.mean, np.union1d(within, problem.record.span), progress)
    unknowns, normal = sample(run.ensemble.shape[1])
    needs_quantiles = problem.system.outputs or any(curve.shape for curve in problem.curves)
    many = sample(_FOR_QUANTILES) if needs_quantiles else (unknowns, normal)
    return Answer(
        problem=problem,
        mean=fit.mean,
        root=root,
        unknowns=unknowns,
        shaped=many[0],
        states=np.ascontiguousarray(path.sample(slice(-1, None), unknowns, normal)[0]),
        times=times,
        seen=np.concatenate(
            [_state_bands(problem, path, root)[:, : len(within)], _output_bands(problem, path, within, *many)], axis=2
        ),
        residuals=fit.residuals,
        log_evidence=fit.log_evidence,
        filter=run,
        found=found,
        refined=True,
    )


def _state_bands(problem: Problem, path: Smoothed, root: Floats) -> Floats:
    sds = np.sqrt(((path.slopes @ root) ** 2).sum(axis=2) + (path.roots**2).sum(axis=2))
    bands, logged = normal_band(path.means, sds), problem.system.logged
    bands[:, :, logged] = log_normal_band(path.means[:, logged], sds[:, logged])
    counts = [state in problem.system.positive for state in problem.system.states] & ~logged
    bands[:, :, counts] = bands[:, :, counts].clip(0)
    return bands


def _output_bands(problem: Problem, path: Smoothed, times: Floats, unknowns: Floats, normal: Floats) -> Floats:
    system, values = problem.system, natural(problem.links, unknowns)
    bands = np.empty((4, len(times), len(system.outputs)))
    constants = problem.known | dict(zip(problem.constants, values[len(problem.initial) :], strict=False))
    for batch in batches(len(times) if system.outputs else 0, unknowns.shape[1] * len(system.states)):
        now = times[batch]
        states = path.sample(slice(batch.start, batch.start + len(now)), unknowns, normal)
        names = constants | dict(zip(system.states, problem.natural_states(states.transpose(1, 0, 2)), strict=True))
        names |= dict(zip(system.inputs, problem.drivers.at(now).T[:, :, None], strict=True))
        names["t"] = problem.record.origin + now[:, None]
        for curve, place in zip(problem.curves, problem.places, strict=True):
            curves = curve.basis.values(now, values[place])
            names[curve.name] = np.exp(curves) if curve.name in system.positive else curves
        for index, output in enumerate(system.outputs.values()):
            bands[:, batch, index] = sample_band(np.broadcast_to(evaluate(output, names), states[:, 0].shape))
    return bands
