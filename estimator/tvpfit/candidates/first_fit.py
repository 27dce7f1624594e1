"""The first fit of a problem, and the range that it shows for each curve that was given none."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from tvpfit.candidates.rival import lead_run
from tvpfit.inference.fit import JointFit, RunFit
from tvpfit.inference.laplace import Constants
from tvpfit.inference.linearise import Trajectory
from tvpfit.inference.refine import refine, refit
from tvpfit.odds import MARGIN
from tvpfit.problem.counters import unexplained_counts
from tvpfit.problem.curve import Level
from tvpfit.problem.hypothesis import Hypothesis
from tvpfit.problem.resolve import with_curves_resting_on_zero
from tvpfit.progress import Progress
from tvpfit.spec.noise_checks import rival_reader

# Without a range, a curve's size is known to a factor of ten or so, and its sign not at all. These are the other
# guesses: a factor on an ordinary curve, and a shift of the logarithm of a positive one.
_OTHER_GUESSES = ((0.1, -2.0), (-1.0, -4.0), (5.0, 2.0))
# A range is taken anew if it turns out to be off by this factor.
_FAR_OFF = 30
# A positive curve with this sd in its logarithm spans over three decades, which hints that it wants to be 0.
_RUNAWAY_LOG_SD = 2.0
# It rests on 0 if a free fit is at or below that for this share of the rows. Noise puts it above for as many again.
_RESTING_SHARE = 0.1


def first_fit(hypotheses: Sequence[Hypothesis], starts: Sequence[Trajectory], progress: Progress) -> JointFit | None:
    """None if no trajectory could be followed through the records.

    A count after empty cells may hold what they lack. That changes the model's values, so it is settled first.
    """
    fit = _from_guesses(hypotheses, starts, progress)
    in_doubt = {
        name: None
        for each in hypotheses
        for name in unexplained_counts(each)
        if each.run.request.filter.refine and not rival_reader(each.run.request, name)
    }
    for name in in_doubt:
        others = [each.with_kind(name, is_since_reading=True) for each in hypotheses]
        other = _from_guesses(others, starts, progress)
        if other and (fit is None or other.log_evidence > fit.log_evidence + MARGIN):
            hypotheses = others
            fit = other
    return fit


def _from_guesses(
    hypotheses: Sequence[Hypothesis], starts: Sequence[Trajectory], progress: Progress
) -> JointFit | None:
    # A Gaussian process first has to find its roughness. Until then it would lead the constants astray.
    waiting = any(each.processes for each in hypotheses)
    constants = Constants.FIXED if waiting else None
    fits: list[JointFit] = []
    for guess, guess_starts in _guesses(hypotheses, starts):
        fit = refine(guess, guess_starts, progress, constants=constants)
        if guess is hypotheses and (resting := _resting_on_zero(hypotheses, fit, progress)):
            fits = [resting]
            break
        fits += filter(None, [fit])
        fits.sort(key=lambda each: -each.log_evidence)
        if fits and fits[0].converged and not any(verdict.drifts for verdict in fits[0].verdicts):
            break
        # Two guesses that end alike have found the model's fault, not their own.
        if len(fits) > 1 and fits[0].log_evidence - fits[1].log_evidence < MARGIN:
            break
    if not fits:
        return None
    if waiting and any(each.free_constants for each in hypotheses):
        return refit(fits[0].hypotheses, fits[0].trajectories, progress) or fits[0]
    return fits[0]


def _resting_on_zero(hypotheses: Sequence[Hypothesis], fit: JointFit | None, progress: Progress) -> JointFit | None:
    """With positive curves fitted as they are and bounded at 0, if their logarithms ran away and they do rest there.

    The logarithm of rain is minus infinity in every dry hour. It is then far from normal, so that neither its band nor
    its evidence can be trusted.
    """
    names = set()
    for hypothesis in fit.hypotheses if fit else hypotheses:
        for index, name in enumerate(hypothesis.system.curves):
            process = hypothesis.process_of(index)
            if process and _may_rest_on_zero(hypothesis, name):
                has_run_away = fit is None or not fit.converged or process.sd > _RUNAWAY_LOG_SD
                if has_run_away:
                    names.add(name)
    if not names:
        return None
    others = [_with_curves_resting_on_zero(each, names) for each in hypotheses]
    other = refine(others, [Trajectory(each.unknowns.centre) for each in others], progress, constants=Constants.FIXED)
    if other is None:
        return None
    shares_at_zero = [
        np.mean(each.curve_at(each.hypothesis.system.curves.index(name), each.hypothesis.record.times) <= 0)
        for each in other.runs
        for name in each.hypothesis.run.resting_on_zero
    ]
    return other if max(shares_at_zero) > _RESTING_SHARE else None


def _may_rest_on_zero(hypothesis: Hypothesis, name: str) -> bool:
    """Only a curve of which the request states nothing that is about its logarithm."""
    spec = hypothesis.run.settings.varying[name]
    is_about_logarithm = spec.mean is not None or spec.prior or (spec.walk and spec.walk.sd)
    is_open = not spec.model_copy(update={"walk": None}).limits_form
    is_about_logarithm = is_about_logarithm or spec.shared == "partly"
    return (
        name in hypothesis.system.positive
        and hypothesis.run.request.filter.refine
        and is_open
        and not is_about_logarithm
    )


def _with_curves_resting_on_zero(hypothesis: Hypothesis, names: set[str]) -> Hypothesis:
    run = with_curves_resting_on_zero(hypothesis.run, names)
    hypothesis = hypothesis.with_run(system=run.system, levels=run.levels, bounds=run.bounds)
    for name in run.resting_on_zero:
        index = run.system.curves.index(name)
        hypothesis = hypothesis.with_level(index, run.levels[name])
        if process := hypothesis.process_of(index):
            hypothesis = hypothesis.with_process(index, process.tuned(sd=run.levels[name].swing))
    return hypothesis


def _unsized(hypothesis: Hypothesis) -> list[int]:
    specs = hypothesis.run.settings.varying.values()
    return [index for index, spec in enumerate(specs) if not (spec.range or spec.prior)]


def _guesses(
    hypotheses: Sequence[Hypothesis], starts: Sequence[Trajectory]
) -> Iterator[tuple[Sequence[Hypothesis], Sequence[Trajectory]]]:
    yield hypotheses, starts
    if not any(_unsized(each) for each in hypotheses):
        centres = [Trajectory(each.unknowns.centre) for each in hypotheses]
        if any(not np.array_equal(one.point, other.point) for one, other in zip(starts, centres, strict=True)):
            yield hypotheses, centres
        return
    for factor, shift in _OTHER_GUESSES:
        guess = [_with_other_levels(each, factor, shift) for each in hypotheses]
        yield guess, [Trajectory(each.unknowns.centre) for each in guess]


def _with_other_levels(hypothesis: Hypothesis, factor: float, shift: float) -> Hypothesis:
    for index in _unsized(hypothesis):
        curve = hypothesis.curves[index]
        centre, sd, swing = curve.level
        if curve.name in hypothesis.system.positive:
            level = Level(centre + shift, sd, swing)
        else:
            level = Level(centre * factor, sd, swing * abs(factor))
        hypothesis = hypothesis.with_level(index, level)
    return hypothesis


def with_ranges(fit: JointFit, progress: Progress, constants: Constants | None = None) -> JointFit:
    """Fitted again, with the range that the fit shows as the prior of each curve that was given none."""
    if not any(_unsized(each) for each in fit.hypotheses):
        return fit
    for _ in range(3):
        hypotheses = fit.hypotheses
        far_off = False
        for run, hypothesis in enumerate(fit.hypotheses):
            for index in _unsized(hypothesis):
                curve = hypothesis.curves[index]
                shown_by = lead_run(fit.hypotheses, curve.name) if curve.shared else run
                level = _level_shown(fit.runs[shown_by], curve.name)
                far_off |= abs(math.log(level.swing / curve.level.swing)) > math.log(_FAR_OFF)
                hypotheses[run] = hypotheses[run].with_level(index, level)
        fit = refine(hypotheses, fit.trajectories, progress, fit.log_evidence, constants) or fit
        if not far_off:
            break
    return fit


def _level_shown(fit: RunFit, name: str) -> Level:
    """A little wider than the fitted curve and its doubt."""
    hypothesis = fit.hypothesis
    record = hypothesis.record
    index = hypothesis.system.curves.index(name)
    basis = hypothesis.curves[index].basis
    times = np.linspace(0, record.span, 4 * basis.size + 100)
    design = basis.design(times, fit.shape(index))
    sd = float(np.median(np.linalg.norm(design @ fit.factor[hypothesis.unknowns.coefficients(index)], axis=1)))
    if index in hypothesis.processes:
        low, high = np.quantile(fit.curve_at(index, np.union1d(times, record.times)), [0.005, 0.995])
        swing = 0.6 * (high - low) + sd
    else:
        # A series may swing wildly at its ends, and its sd is that of the whole curve.
        low, high = np.quantile(fit.curve_at(index, times), [0.02, 0.98])
        swing = 0.6 * (high - low) + 3 * sd
    centre = float(low + high) / 2
    swing = max(swing, 2e-6 * abs(centre), 1e-100)

    # The prior of the level stays wide. Narrowed about the fit, it would pin down any constant that scales the curve.
    if name in hypothesis.system.positive:
        swing = min(swing, 5.0)
        return Level(centre, max(swing, 2.0), swing)
    if hypothesis.free_constants:
        return Level(centre, max(swing, abs(centre)), swing)
    return Level(centre, swing, swing)
