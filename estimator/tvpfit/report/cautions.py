"""The warnings of a result. Each says what was seen and what to try."""

from collections.abc import Iterator

import numpy as np

from tvpfit.arrays import Floats
from tvpfit.basis.fourier import Fourier
from tvpfit.problem.priors import natural
from tvpfit.problem.problem import Problem
from tvpfit.progress import Progress
from tvpfit.refine.anneal import Sweeper, inflation_share
from tvpfit.report.answer import Answer
from tvpfit.report.identify import undetermined, unreached
from tvpfit.search.periods import certain_harmonics, is_multiple, period_of
from tvpfit.spec.result import ResultWarning

# Log evidence within which two periods fit alike.
_ALIKE = 3.0
_MUCH_INFLATION = 0.025


def _listed(names: list[str]) -> str:
    quoted = [f"'{name}'" for name in names]
    return " and ".join(filter(None, [", ".join(quoted[:-1]), quoted[-1]]))


def cautions_of(answer: Answer, unscaled: list[str], own_priors: bool, progress: Progress) -> list[ResultWarning]:
    """`own_priors` says that the filter ran on the user's priors, so that its losses are theirs to mend."""
    found = [*_poor_fit(answer), *_strained(answer), *_not_converged(answer), *_not_identifiable(answer, progress)]
    if found and unscaled:
        message = (
            f"The data set no scale for {_listed(unscaled)}. "
            "Give 'range' for a varying parameter, and 'initial' for a state."
        )
        found.append(ResultWarning(code="not_identifiable", message=message))
    found += [*_noise_unknown(answer), *_collapse(answer), *_ambiguous_periods(answer)]
    if (lost := answer.filter.lost) and (not answer.refined or (own_priors and answer.filter.blown_up)):
        message = (
            f"Members of the filter blew up {lost} time(s) and were replaced by copies of others. Narrow 'range', "
            "'initial' or the priors of constants, or declare names in 'model.positive'."
        )
        found.append(ResultWarning(code="members_lost", message=message))
    return found


def _poor_fit(answer: Answer) -> Iterator[ResultWarning]:
    problem = answer.problem
    for name, verdict, drift in zip(problem.record.columns, answer.verdicts, problem.noise.drift, strict=True):
        if verdict.outlier is not None:
            time, value = (part[verdict.outlier] for part in problem.record.columns[name])
            yield ResultWarning(
                code="poor_fit",
                message=f"The value {value:.6g} of '{name}' at t = {problem.record.origin + time:.10g} lies "
                "far from the fit, and pulls it. If it is a faulty reading, make it null; "
                "if not, the model misses something there.",
            )
        if verdict.uneven and not verdict.drifts:
            yield ResultWarning(
                code="poor_fit",
                message=f"The noise of '{name}' is larger at some times than at others, so the bands are too narrow "
                'there. If it grows with the value, set it to {"relative": "auto"}. For counts that include 0, give '
                "their square roots, and observe those through an output.",
            )
        if not (verdict.drifts or drift):
            continue
        seen = [f"{verdict.misfit:.2g} times the size of the noise"] * verdict.too_large
        seen += [f"correlated in time ({verdict.autocorrelation:.2f} from row to row)"] * (
            verdict.correlated or not seen
        )
        allowed = "The bands allow for that, but not for a bias" if drift else "The bands may be too narrow"
        remedy = "leave out 'terms' and 'period', give doubtful constants a prior, or set 'noise.process' to \"auto\""
        yield ResultWarning(
            code="poor_fit",
            message=f"The residuals of '{name}' are {' and '.join(seen)}: the model does not explain the data. "
            f"{allowed}. Check the equations and the stated noise, {remedy} for a state.",
        )


def _strained(answer: Answer) -> Iterator[ResultWarning]:
    """A little added noise holds a chaotic trajectory to the data. A lot of it hides a wrong model."""
    if answer.refined and (share := inflation_share(answer.problem)) > _MUCH_INFLATION:
        yield ResultWarning(
            code="poor_fit",
            message=f"The model follows the data only with process noise of {share:.0%} of the states' spread in each "
            "row, which was added (see 'noise'). Check the equations, or state 'noise.process'.",
        )


def _not_converged(answer: Answer) -> Iterator[ResultWarning]:
    if answer.refined:
        if answer.found and not answer.found.posterior.converged:
            yield ResultWarning(
                code="not_converged",
                message="Refinement stopped short of an optimum, so the bands are rough. Narrow 'range', 'initial' "
                "and the priors of constants, or add 'noise.process'.",
            )
        return
    history = answer.filter.log.history[:, len(answer.states) :]
    earlier = history[3 * len(history) // 4]
    moving = np.abs(history[-1, :, 0] - earlier[:, 0]) > 4 * earlier[:, 1]
    if names := [name for name, moved in zip(answer.problem.names, moving, strict=True) if moved]:
        yield ResultWarning(
            code="not_converged",
            message=f"{_listed(names[:5])} still moved by many sds over the last quarter of the record. "
            "Turn 'filter.refine' on, or use more terms or members.",
        )


def _information(answer: Answer, progress: Progress) -> Floats | None:
    problem = answer.problem
    if answer.refined and answer.found:
        return answer.found.posterior.information
    if len(problem.constants) + len(problem.curves) < 2:
        return None
    regression = Sweeper(progress)(problem, answer.mean)
    return regression.gram[:-1, :-1] if regression else None


def _not_identifiable(answer: Answer, progress: Progress) -> Iterator[ResultWarning]:
    if lost := unreached(answer.problem):
        yield ResultWarning(
            code="not_identifiable",
            message=f"No observed column depends on {_listed(lost)}, so the result only repeats the prior or 'range'. "
            "Observe a state that is affected.",
        )
    information = _information(answer, progress)
    names = [] if information is None else undetermined(answer.problem, answer.mean, information)
    if names := [name for name in names if name not in lost]:
        yield ResultWarning(
            code="not_identifiable",
            message=f"The data {'cannot tell apart' if len(names) > 1 else 'do not determine'} {_listed(names)}: the "
            "estimate rests on the priors. Fix one of the unknowns as a number, give a 'range' that you trust, or "
            "observe another state.",
        )


def _noise_unknown(answer: Answer) -> Iterator[ResultWarning]:
    if answer.found is None:
        return
    fit = answer.found.posterior
    few = fit.problem.noise.open_observation & (fit.freedom < 3)
    if names := [name for name, short in zip(fit.problem.record.columns, few, strict=True) if short]:
        yield ResultWarning(
            code="not_identifiable",
            message=f"Too few rows are left over to tell the noise of {_listed(names)} from the curve, so the "
            "bands are a guess. Give 'noise.observation', or more rows.",
        )


def _collapse(answer: Answer) -> Iterator[ResultWarning]:
    unknowns, members = answer.unknowns.shape
    if members <= (unknowns if answer.refined else 2.5 * unknowns):
        trouble = f"{members} members are too few for {unknowns} unknowns"
    elif not answer.refined and all(verdict.misfit > 5 for verdict in answer.verdicts):
        trouble = "The ensemble has shrunk around an answer that misses the data"
    else:
        return
    yield ResultWarning(
        code="ensemble_collapse",
        message=f"{trouble}, so its spread understates the error. Use {max(10 * unknowns, 2 * members)} "
        "'filter.members', add 'noise.process', or leave 'filter' at its defaults.",
    )


def _ambiguous_periods(answer: Answer) -> Iterator[ResultWarning]:
    if answer.found is None:
        return
    fit = answer.found.posterior
    for index, rivals in answer.found.rivals.items():
        curve, period = fit.problem.curves[index], period_of(fit, index)
        if not (period and curve.shape):
            continue
        close = [period_of(rival, index) for rival in rivals if rival.log_evidence > fit.log_evidence - _ALIKE]
        if not certain_harmonics(fit, index):
            trouble = f"The data show no clear period in '{curve.name}'"
        elif others := [f"{other:.5g}" for other in close if other and not is_multiple(other, period)]:
            trouble = f"For '{curve.name}', a period of {' or '.join(others[:3])} fits about as well as {period:.5g}"
        else:
            continue
        yield ResultWarning(code="period_ambiguous", message=f"{trouble}. Narrow 'period', or record for longer.")


def extrapolation(problem: Problem, mean: Floats, grids: list[Floats]) -> list[ResultWarning]:
    """`grids` are sorted times since the origin. A curve seen for a whole period is known beyond the record too."""
    span = problem.record.span
    if not any(times[-1] > span or times[0] < 0 for times in grids):
        return []

    values, unknown = natural(problem.links, mean), []
    for curve, place in zip(problem.curves, problem.places, strict=True):
        basis = curve.basis
        if not (isinstance(basis, Fourier) and basis.periodic and (basis.period or values[place][-1]) <= span):
            unknown.append(curve.name)
    parts = [f"the data say nothing of {_listed(unknown)}, and the bands do not show that"] if unknown else []
    parts += [f"{_listed(list(problem.system.inputs))} is held at its last value"] if problem.system.inputs else []
    remedy = "Stay within the record, give a 'period', or add rows that hold only the inputs."
    return [ResultWarning(code="extrapolation", message=f"Outside the record {'; '.join(parts)}. {remedy}")] * bool(
        parts
    )
