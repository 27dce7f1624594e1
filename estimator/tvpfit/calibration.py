"""What logged runs hand on to later ones: the constants of a typical run, and how far a curve is missed under them.

Real runs disagree by more than their noise. The jackknife over runs shows by how much, and no run is then believed more
closely than that, as in a meta-analysis with random effects.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tvpfit.arrays import Floats
from tvpfit.engine import infer
from tvpfit.inference.cholesky import Cholesky
from tvpfit.inference.coordinates import Coordinates, Part, coordinates_of
from tvpfit.inference.fit import JointFit
from tvpfit.inference.refine import refit
from tvpfit.posterior.bands import log_normal_band, normal_band
from tvpfit.posterior.mixture import Posterior
from tvpfit.posterior.model_error import miss_of, ranges_of
from tvpfit.posterior.of_mixture import summaries_of
from tvpfit.posterior.summary import Summary
from tvpfit.problem.pose import pose
from tvpfit.problem.priors import Scalar, link_derivatives, links_of, natural
from tvpfit.progress import Progress
from tvpfit.solve.ensemble import BOUNDED, PLAIN
from tvpfit.spec.calibration import CalibratedConstant, Calibration, Miss, Seen, digest_of
from tvpfit.spec.parts import Varying
from tvpfit.spec.request import Request
from tvpfit.spec.runs import MAIN, runs_of

# A run's miss is measured with the constants as good as exact: with this share of their sds.
_AS_EXACT = 1e-6
# Of a job's time, if all its runs are logged ones.
_SHARE_OF_MISSES = 0.7


class _Typical(NamedTuple):
    """The shared constants of a typical run, in working coordinates."""

    priors: list[Scalar]
    mean: Floats
    factor: Floats
    left_out: list[Floats]  # by run: the mean without it


class _Site(NamedTuple):
    """One run's log likelihood of the shared position w, with its own unknowns integrated out: scoreᵀw − ½ wᵀ A w."""

    information: Floats
    score: Floats

    def blurred(self, factor: Floats) -> "_Site":
        """For a run whose own constants lie about the shared ones, with this factor of their covariance."""
        seen = factor.T @ self.information
        gain = np.linalg.solve(np.eye(len(seen)) + seen @ factor, seen).T
        return _Site(self.information - gain @ seen, self.score - gain @ (self.score @ factor))


def calibrated(
    request: Request, posterior: Posterior, summaries: Sequence[Summary], seed: int, progress: Progress
) -> Calibration:
    """From the logged runs' posterior and summaries. A calibration in the request is extended by them."""
    earlier = request.calibration if isinstance(request.calibration, Calibration) else None
    typical = _typical_run(posterior.selection.together.best, progress)
    # With one run and nothing earlier, there are no others to take the constants from.
    left_out = [typical.mean] if len(summaries) == 1 and earlier is None else typical.left_out

    misses = {name: list(each) for name, each in earlier.misses.items()} if earlier else {}
    seen = dict(earlier.seen) if earlier else {}
    for summary, others in zip(summaries, left_out, strict=True):
        progress.span(_SHARE_OF_MISSES / len(runs_of(request)))
        constants = _of_constants(request, typical.priors, others, _AS_EXACT * typical.factor)
        for curve, miss in _misses(request, summary, constants, seed, progress).items():
            misses.setdefault(curve, []).append(miss)
        for name, (low, high) in ranges_of(summary).items():
            before = seen.get(name, Seen(low=low, high=high))
            seen[name] = Seen(low=min(low, before.low), high=max(high, before.high))

    changes = {
        "runs": len(summaries) + (earlier.runs if earlier else 0),
        "misses": misses,
        "seen": seen,
        "time_unit": request.time_unit or (earlier and earlier.time_unit),
    }
    return _of_constants(request, typical.priors, typical.mean, typical.factor).model_copy(update=changes)


def with_handed_on_constants(summary: Summary, calibration: Calibration) -> Summary:
    """A logged run reports the constants that later fits will use. With several solutions, its bands span them all."""
    if len(summary.modes) > 1:
        return summary
    hypothesis = summary.hypothesis
    unknowns = summary.unknowns.copy()
    for name in hypothesis.run.shared & calibration.constants.keys():
        given = calibration.constants[name]
        if given.scale == "log":
            band = log_normal_band(np.log([given.value]), np.array([given.sd]))
        else:
            band = normal_band(np.array([given.value]), np.array([given.sd]))
        unknowns[:, hypothesis.unknowns.names.index(name)] = band[:, 0]
    return replace(summary, unknowns=unknowns)


def _typical_run(fit: JointFit, progress: Progress) -> _Typical:
    # Each shared constant, with the first run that has it and its place there.
    homes: dict[str, tuple[int, int]] = {}
    for run, hypothesis in enumerate(fit.hypotheses):
        for name in hypothesis.run.constants:
            if name in hypothesis.run.shared:
                homes.setdefault(name, (run, hypothesis.unknowns.names.index(name)))
    priors = [fit.hypotheses[run].unknowns.scalars[place] for run, place in homes.values()]
    if any(each.curves for each in fit.hypotheses) or not homes:
        # Beside an unknown curve, a run has no likelihood of its own to compare. The joint posterior is handed on.
        mean = np.array([fit.runs[run].mean[place] for run, place in homes.values()])
        rows = [fit.runs[run].common_factor[place] for run, place in homes.values()]
        factor = np.array(rows).reshape(len(rows), fit.runs[0].common)
        return _Typical(priors, mean, factor, [mean] * len(fit.runs))

    coordinates = coordinates_of(fit.hypotheses, [each.mean for each in fit.runs], Part.ALL, shares_alone=True)
    # A drift discounts the very runs that disagree, and leans on the quickest changes, where a simple model is worst.
    # So it has no say in where the constants lie, nor in how far the runs disagree. It only widens their intervals.
    white = [replace(each, noise=each.noise.without_drift()) for each in fit.hypotheses]
    white_sites = _sites(refit(white, fit.trajectories, progress) or fit, coordinates)
    jackknife = _without_each(white_sites)
    between_runs = (jackknife - jackknife.mean(axis=0)).T * np.sqrt(len(fit.runs) - 1)
    sites = [site.blurred(between_runs) for site in white_sites]
    mean, _ = _posterior(sites, coordinates.shared)
    _, factor = _posterior([site.blurred(between_runs) for site in _sites(fit, coordinates)], coordinates.shared)

    centre = np.array([coordinates.offsets[run][place] for run, place in homes.values()])
    scales = np.array([coordinates.factors[run][place, -coordinates.shared :] for run, place in homes.values()])
    return _Typical(priors, centre + scales @ mean, scales @ factor, list(centre + _without_each(sites) @ scales.T))


def _sites(fit: JointFit, coordinates: Coordinates) -> list[_Site]:
    shared = slice(-coordinates.shared, None)
    position = coordinates.position([each.mean for each in fit.runs])[shared]
    arrow = coordinates.information([each.information for each in fit.runs], np.ones(coordinates.size))
    sites = []
    for own, factor, information in zip(fit.runs, coordinates.factors, arrow.factorised().complements, strict=True):
        # The run's own unknowns are at their best, so they add nothing to the gradient.
        sites.append(_Site(information, own.gradient @ factor[:, shared] + information @ position))
    return sites


def _without_each(sites: list[_Site]) -> Floats:
    """Runs × the shared position: its mean when that run is left out."""
    size = len(sites[0].score)
    return np.array([_posterior(sites[:run] + sites[run + 1 :], size)[0] for run in range(len(sites))])


def _posterior(sites: list[_Site], size: int) -> tuple[Floats, Floats]:
    """The mean of the shared position and a factor of its covariance, under its standard normal prior."""
    information = Cholesky.of(sum((site.information for site in sites), np.eye(size)))
    return information.solve(sum((site.score for site in sites), np.zeros(size))), information.inverse_factor()


def _of_constants(request: Request, priors: list[Scalar], mean: Floats, factor: Floats) -> Calibration:
    """A calibration of the constants alone. A positive one is given in its logarithm, where ridges are straighter."""
    links = links_of(priors, [-1] * len(priors))
    values = natural(links, mean)
    in_log = (links.kinds != PLAIN) & ((links.kinds != BOUNDED) | (links.lows >= 0))
    factor = factor * (link_derivatives(links, mean) / np.where(in_log, values, 1))[:, None]
    sds = np.linalg.norm(factor, axis=1).clip(1e-150)
    directions = factor / sds[:, None]
    # A trace of independence keeps the matrix positive through JSON.
    correlations = (1 - 1e-12) * directions @ directions.T + 1e-12 * np.eye(len(sds))
    constants = {
        prior.name: CalibratedConstant(value=value, sd=sd, scale="log" if logged else "linear")
        for prior, value, sd, logged in zip(priors, values, sds, in_log, strict=True)
    }
    equations = digest_of(request.system)
    return Calibration(
        equations=equations, runs=1, constants=constants, correlations=correlations.tolist(), misses={}, seen={}
    )


def _misses(
    request: Request, logged: Summary, constants: Calibration, seed: int, progress: Progress
) -> dict[str, Miss]:
    """Each of a run's logged curves is estimated as if it had not been logged, and compared with the log."""
    name = logged.hypothesis.run.name
    run = runs_of(request)[name]
    rows = {key: column for key, column in run.observations.items() if key not in run.recorded}
    # The form that the request gives a curve may not be that of this run, so it is left open.
    varying = {
        key: Varying(range=spec.likely_range) if key in run.recorded else spec for key, spec in request.varying.items()
    }
    withheld: dict[str, object] = {"observations": rows, "recorded": {}, "grid": None}
    if name != MAIN:
        withheld = {"observations": {}, "recorded": {}, "runs": {name: run.model_copy(update=withheld)}}
    blind = request.model_copy(
        update={"runs": {}, "summaries": {}, "varying": varying, "calibration": constants} | withheld
    )

    (summary,) = summaries_of(infer(pose(blind, seed, [name]), request.filter, progress), seed, progress)
    inputs = logged.hypothesis.record.inputs
    return {
        curve: miss_of(name, band, np.interp(summary.times.local, *inputs[curve]))
        for curve, band in zip(summary.hypothesis.system.curves, summary.curves, strict=True)
        if curve in run.recorded
    }
