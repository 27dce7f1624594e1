"""The warnings of a result. Each says what was seen and what to try."""

from collections.abc import Iterator

from tvpfit.arrays import Floats
from tvpfit.basis.fourier import Fourier
from tvpfit.posterior.identify import unreached
from tvpfit.posterior.posterior import Loss, Posterior
from tvpfit.problem.problem import Problem
from tvpfit.spec.result import ResultWarning

_MUCH_INFLATION = 0.025


def _listed(names: list[str]) -> str:
    quoted = [f"'{name}'" for name in names]
    return " and ".join(filter(None, [", ".join(quoted[:-1]), quoted[-1]]))


def warnings_of(posterior: Posterior, unscaled: list[str]) -> list[ResultWarning]:
    found = [*_poor_fit(posterior), *_strained(posterior), *_not_converged(posterior), *_not_identifiable(posterior)]
    if found and unscaled:
        message = (
            f"The data set no scale for {_listed(unscaled)}. "
            "Give 'range' for a varying parameter, and 'initial' for a state."
        )
        found.append(ResultWarning(code="not_identifiable", message=message))
    found += [*_noise_unknown(posterior), *_collapse(posterior), *_ambiguous_periods(posterior)]
    if lost := posterior.doubts.replaced:
        message = (
            f"Members of the filter blew up {lost} time(s) and were replaced by copies of others. Narrow 'range', "
            "'initial' or the priors of constants, or declare names in 'model.positive'."
        )
        found.append(ResultWarning(code="members_lost", message=message))
    return found


def _poor_fit(posterior: Posterior) -> Iterator[ResultWarning]:
    problem = posterior.problem
    for name, verdict, drift in zip(problem.record.columns, posterior.verdicts, problem.noise.drift, strict=True):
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


def _strained(posterior: Posterior) -> Iterator[ResultWarning]:
    """A little added noise holds a chaotic trajectory to the data. A lot of it hides a wrong model."""
    if (share := posterior.doubts.inflation) > _MUCH_INFLATION:
        yield ResultWarning(
            code="poor_fit",
            message=f"The model follows the data only with process noise of {share:.0%} of the states' spread in each "
            "row, which was added (see 'noise'). Check the equations, or state 'noise.process'.",
        )


def _not_converged(posterior: Posterior) -> Iterator[ResultWarning]:
    if posterior.doubts.stopped_short:
        yield ResultWarning(
            code="not_converged",
            message="Refinement stopped short of an optimum, so the bands are rough. Narrow 'range', 'initial' "
            "and the priors of constants, or add 'noise.process'.",
        )
    if names := posterior.doubts.still_moving:
        yield ResultWarning(
            code="not_converged",
            message=f"{_listed(names[:5])} still moved by many sds over the last quarter of the record. "
            "Turn 'filter.refine' on, or use more terms or members.",
        )


def _not_identifiable(posterior: Posterior) -> Iterator[ResultWarning]:
    if lost := unreached(posterior.problem):
        yield ResultWarning(
            code="not_identifiable",
            message=f"No observed column depends on {_listed(lost)}, so the result only repeats the prior or 'range'. "
            "Observe a state that is affected.",
        )
    if names := [name for name in posterior.doubts.undetermined if name not in lost]:
        yield ResultWarning(
            code="not_identifiable",
            message=f"The data {'cannot tell apart' if len(names) > 1 else 'do not determine'} {_listed(names)}: the "
            "estimate rests on the priors. Fix one of the unknowns as a number, give a 'range' that you trust, or "
            "observe another state.",
        )


def _noise_unknown(posterior: Posterior) -> Iterator[ResultWarning]:
    if names := posterior.doubts.noise_unknown:
        yield ResultWarning(
            code="not_identifiable",
            message=f"Too few rows are left over to tell the noise of {_listed(names)} from the curve, so the "
            "bands are a guess. Give 'noise.observation', or more rows.",
        )


def _collapse(posterior: Posterior) -> Iterator[ResultWarning]:
    unknowns, members = posterior.members.unknowns.shape
    if posterior.doubts.too_few_members:
        trouble = f"{members} members are too few for {unknowns} unknowns"
    elif posterior.doubts.collapsed:
        trouble = "The ensemble has shrunk around an answer that misses the data"
    else:
        return
    yield ResultWarning(
        code="ensemble_collapse",
        message=f"{trouble}, so its spread understates the error. Use {max(10 * unknowns, 2 * members)} "
        "'filter.members', add 'noise.process', or leave 'filter' at its defaults.",
    )


def _ambiguous_periods(posterior: Posterior) -> Iterator[ResultWarning]:
    for name, period, rivals in posterior.doubts.ambiguities:
        others = " or ".join(f"{other:.5g}" for other in rivals[:3])
        trouble = f"For '{name}', a period of {others} fits about as well as {period:.5g}"
        trouble = trouble if rivals else f"The data show no clear period in '{name}'"
        yield ResultWarning(code="period_ambiguous", message=f"{trouble}. Narrow 'period', or record for longer.")


def lost_in_forecast(loss: Loss | None) -> Iterator[ResultWarning]:
    if loss:
        yield ResultWarning(
            code="members_lost",
            message=f"{loss.lost} of {loss.members} members blew up in the run to t = {loss.until:.6g}, and "
            "the bands describe only the others. Predict less far, or check that the model is stable there.",
        )


def extrapolation(problem: Problem, values: Floats, grids: list[Floats]) -> list[ResultWarning]:
    """`grids` are sorted times since the origin. A curve seen for a whole period is known beyond the record too."""
    span = problem.record.span
    if not any(times[-1] > span or times[0] < 0 for times in grids):
        return []

    unknown = []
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
