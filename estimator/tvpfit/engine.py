"""The estimator. Every refined request, and every choice that a single pass leaves open, goes through `infer`."""

import math
from collections.abc import Sequence

from tvpfit.candidates.drift import with_drift_if_needed
from tvpfit.candidates.first_fit import first_fit
from tvpfit.candidates.guard import with_ranges_and_constants
from tvpfit.candidates.noise import with_best_noise
from tvpfit.candidates.outliers import with_outliers_settled, with_record_of
from tvpfit.candidates.selection import Selection, select_forms
from tvpfit.draws import generator
from tvpfit.errors import EstimationError, shorten
from tvpfit.inference.best_fit import BestFit, best_fit
from tvpfit.inference.exact import ExactPosterior, has_exact_likelihood
from tvpfit.inference.fit import JointFit
from tvpfit.inference.linearise import Trajectory
from tvpfit.inference.refine import refine
from tvpfit.inference.sampler import Sample, is_worth_sampling, sample
from tvpfit.inference.starts import Optima, distinct, find_optima, has_wide_priors
from tvpfit.posterior.mixture import Posterior, mixture_of
from tvpfit.problem.hypothesis import Hypothesis
from tvpfit.problem.pose import first_hypotheses
from tvpfit.problem.problem import Problem
from tvpfit.progress import Progress
from tvpfit.spec.parts import Filter
from tvpfit.spec.runs import MAIN

# Chains in more dimensions than this would not mix in the time that they are given.
_MOST_SAMPLED = 60


def infer(
    problem: Problem, wanted: Filter, progress: Progress, starts: Sequence[Trajectory] | None = None
) -> Posterior:
    """The posterior of a problem. `wanted` is the method that will give the answer, and `starts` are by run."""
    # Each curve is as the request states it, or else a Gaussian process, which can follow anything.
    hypotheses = first_hypotheses(problem)
    is_wide = has_wide_priors(hypotheses)
    progress.stage(0.1 if is_wide else 0.3, seconds=_seconds_of_a_first_fit(problem))
    first = first_fit(hypotheses, starts or [Trajectory(each.unknowns.centre) for each in hypotheses], progress)

    # Wide priors may hide a better optimum, or several.
    optima = Optima([first] if first else [])
    if first is None or is_wide:
        progress.stage(0.45)
        optima = find_optima(first, hypotheses, progress)
    if not optima.fits:
        raise _no_trajectory(hypotheses, progress)

    # At each optimum, settle what the first fit could not know.
    progress.stage(0.5)
    fits = _with_noise_settled(optima.fits, progress)
    fits = distinct([with_ranges_and_constants(fit, wanted, progress) for fit in fits])
    # A drift can take up the misfit that a bound causes, so bounds are looked at before it is allowed for.
    without_drift = fits
    fits = [with_drift_if_needed(fit, progress) for fit in fits]

    # Compare the forms of each curve by their evidence.
    progress.stage(0.88)
    selections = [select_forms(fit, wanted, progress) for fit in fits]
    found = [(selection, fit) for selection, fit in zip(selections, without_drift, strict=True) if selection]
    if not found:
        raise _no_trajectory(hypotheses, progress)
    best_fits = [_best_fits(selection, fit, progress) for selection, fit in found]

    # Where the normal approximation about the optima fails, a sample takes its place.
    chosen = [selection for selection, _ in found]
    drawn = _sample_if_needed(chosen, problem.seed, progress) if wanted.refine else None
    return mixture_of(chosen, best_fits, drawn, optima.cut_short, progress)


def _seconds_of_a_first_fit(problem: Problem) -> float:
    """A guess, from which progress is told until something has been timed."""
    return 0.15 + 4e-5 * sum(run.record.rows for run in problem.runs)


def _with_noise_settled(fits: list[JointFit], progress: Progress) -> list[JointFit]:
    """Wild readings go first, as they would pass for a kind of noise. Under another kind, they are judged again."""
    cleaned = _with_same_outliers(fits, progress)
    settled = [with_best_noise(fit, progress) for fit in cleaned]
    if settled[0] is cleaned[0]:
        return settled
    return _with_same_outliers(settled, progress)


def _with_same_outliers(fits: list[JointFit], progress: Progress) -> list[JointFit]:
    """The best optimum decides which readings are wild, so that all are weighed on the same data."""
    best = with_outliers_settled(fits[0], progress)
    if best is fits[0]:
        return fits
    others = []
    for fit in fits[1:]:
        hypotheses = [with_record_of(*each) for each in zip(fit.hypotheses, best.hypotheses, strict=True)]
        others.append(refine(hypotheses, fit.trajectories, progress, expected=-math.inf))
    return [best, *filter(None, others)]


def _best_fits(selection: Selection, without_drift: JointFit, progress: Progress) -> list[BestFit]:
    joint = selection.together.best
    best = best_fit(joint, progress)
    if any(each.noise.drift_sd.any() for each in joint.hypotheses):
        for run, earlier in enumerate(best_fit(without_drift, progress)):
            best[run] = best[run]._replace(at_bound=list(dict.fromkeys(best[run].at_bound + earlier.at_bound)))
    return best


def _sample_if_needed(selections: list[Selection], seed: int, progress: Progress) -> Sample | None:
    """A sample needs a likelihood that is known exactly, and curves whose form and prior the request states."""
    fits = [each.together.best for each in selections]
    has_chosen_forms = any(each.together.choices or each.apart for each in selections)
    if has_chosen_forms or not all(map(has_exact_likelihood, fits)):
        return None
    posterior = ExactPosterior(fits[0], progress)
    if not 0 < posterior.coordinates.size <= _MOST_SAMPLED:
        return None
    if not is_worth_sampling(posterior, fits):
        return None
    return sample(posterior, fits, generator(seed, 7))


def _no_trajectory(hypotheses: Sequence[Hypothesis], progress: Progress) -> EstimationError:
    """Names the first run that cannot be fitted even alone."""
    message = (
        "No trajectory of the model could be followed through the record. Check the signs and units of the equations, "
        "and give 'range', 'initial' and narrower priors for constants."
    )
    for each in hypotheses:
        if each.run.name != MAIN and first_fit([each], [Trajectory(each.unknowns.centre)], progress) is None:
            return EstimationError("diverged", f"In the run '{shorten(each.run.name)}': {message}")
    return EstimationError("diverged", message)
