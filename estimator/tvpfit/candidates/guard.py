"""How much say a curve has in the estimated constants.

A curve of free shape can make up for nearly any constant, so it is given none: see `inference/cut.py`. But ten cycles
of a wave, or three steps, also take a Gaussian process many degrees of freedom. Where such a simple form explains the
data, the constants are learnt in full.
"""

from dataclasses import replace

from tvpfit import odds
from tvpfit.candidates.first_fit import with_ranges
from tvpfit.candidates.forms import has_choice, screened_forms
from tvpfit.candidates.rival import Rival, curves_of_all_runs
from tvpfit.inference.cut import with_constants_cut
from tvpfit.inference.fit import JointFit
from tvpfit.inference.laplace import Constants
from tvpfit.inference.refine import refit
from tvpfit.problem.forms import is_stated
from tvpfit.progress import Progress
from tvpfit.spec.parts import Filter

# The most effective degrees of freedom that a curve can take and still be simple.
_FEW_DEGREES = 30


def with_ranges_and_constants(fit: JointFit, wanted: Filter, progress: Progress) -> JointFit:
    """Ready for a comparison of forms: each curve has its range, and the constants are where they may be trusted."""
    detailed = _detailed_curves(fit)
    if not (detailed and any(each.free_constants for each in fit.hypotheses)):
        return with_ranges(fit, progress)

    # The constants are learnt with every curve in a simple form that has one. A run's own curve among several runs
    # chooses its form only once the constants are settled, so it counts as free.
    ranged = with_ranges(fit, progress, Constants.FIXED)
    simplified = ranged
    free = list(detailed)
    for name in curves_of_all_runs(fit):
        spec = Rival(fit, name).spec
        is_narrowed = spec.limits_form and has_choice(fit, name) and not is_stated(spec, refine=True)
        if (name in detailed or is_narrowed) and (simple := _simple_fit(simplified, name, wanted, progress)):
            simplified = simple
            free = [other for other in free if other != name]
    learnt = with_constants_cut(simplified, free, progress) if free else simplified
    if learnt and simplified is not ranged:
        learnt = _at_constants_of(learnt, ranged, progress)
    if learnt is None:
        return with_ranges(fit, progress)
    if free:
        return with_ranges(learnt, progress)
    # With the constants left where they are, the log evidence would lack their part.
    return replace(with_ranges(learnt, progress, Constants.FIXED), log_evidence=fit.log_evidence)


def _detailed_curves(fit: JointFit) -> list[str]:
    """Those whose Gaussian process takes many degrees of freedom in some run, or in all runs if they share it.

    An error of the model that passes for a sensor's leaves a curve fewer degrees, but does not make it simple.
    """
    detailed: dict[str, None] = {}
    for run in fit.runs:
        for index, curve in enumerate(run.hypothesis.curves):
            process = run.hypothesis.process_of(index)
            freedom = Rival(fit, curve.name).freedom if curve.shared else run.curve_freedom[index]
            is_detailed = freedom > _FEW_DEGREES or run.hypothesis.outlasting
            if process and process.may_be_uneven and is_detailed:
                detailed[curve.name] = None
    return list(detailed)


def _simple_fit(fit: JointFit, name: str, wanted: Filter, progress: Progress) -> JointFit | None:
    """With the curve as a wave or as steps, if that clearly beats every Gaussian process and leaves sound residuals.

    Residuals that show an error of the model disqualify a form, since the constants would be bent to make up for it.
    """
    rivals, _ = screened_forms(fit, name, wanted, progress)
    to_beat = max([fit.log_evidence, *(each.log_evidence for each in rivals if each.is_process)]) + odds.STRONG
    plain = [each for each in rivals if not (each.process or each.has_drift)]
    simple = [each for each in plain if each.freedom <= _FEW_DEGREES]
    best_wave = next((each for each in simple if each.period), None)
    best_steps = next((each for each in simple if each.curve.basis.jumps), None)
    for rival in filter(None, [best_wave, best_steps]):
        # The screen held the constants. The joint mode shows cheaply whether freeing them can help.
        freed = refit(rival.fit.hypotheses, rival.fit.trajectories, progress, Constants.INNER)
        if freed and _explains_the_data(freed):
            freed = refit(freed.hypotheses, freed.trajectories, progress)
        if freed and _explains_the_data(freed) and freed.log_evidence > to_beat:
            return freed
    return None


def _explains_the_data(fit: JointFit) -> bool:
    return fit.is_sound and not any(each.outlasting for each in fit.hypotheses)


def _at_constants_of(learnt: JointFit, fit: JointFit, progress: Progress) -> JointFit | None:
    """`fit` again, with the constants where `learnt` has them, and held if they are held there."""
    hypotheses = []
    starts = []
    for own, source in zip(fit.runs, learnt.runs, strict=True):
        constants = own.hypothesis.unknowns.constants
        point = own.mean.copy()
        point[constants] = source.mean[constants]
        hypotheses.append(replace(own.hypothesis, held=source.hypothesis.held))
        starts.append(own.trajectory._replace(point=point))
    return refit(hypotheses, starts, progress, Constants.FIXED)
