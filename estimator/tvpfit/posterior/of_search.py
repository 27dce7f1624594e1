"""What a search adds to a posterior: the forms that it compared, and its doubts."""

from collections.abc import Iterator

from tvpfit.posterior.posterior import Ambiguity
from tvpfit.refine.descend import LocalPosterior
from tvpfit.search.periods import certain_harmonics, is_multiple, period_of
from tvpfit.search.search import Found
from tvpfit.spec.result import Candidate

# Log evidence within which two periods fit alike.
_ALIKE = 3.0
# With fewer degrees of freedom than this, a variance is not known to a factor of ten.
_LEAST_FREEDOM = 3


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


def candidates_of(found: Found | None) -> list[Candidate]:
    return (
        [
            _candidate(fit, index, chosen=fit is found.posterior)
            for index, rivals in found.rivals.items()
            for fit in (found.posterior, *rivals)
        ]
        if found
        else []
    )


def noise_unknown(found: Found | None) -> list[str]:
    if found is None:
        return []
    fit = found.posterior
    few = fit.problem.noise.open_observation & (fit.freedom < _LEAST_FREEDOM)
    return [name for name, short in zip(fit.problem.record.columns, few, strict=True) if short]


def ambiguities(found: Found | None) -> Iterator[Ambiguity]:
    if found is None:
        return
    fit = found.posterior
    for index, rivals in found.rivals.items():
        curve, period = fit.problem.curves[index], period_of(fit, index)
        if not (period and curve.shape):
            continue
        close = [period_of(rival, index) for rival in rivals if rival.log_evidence > fit.log_evidence - _ALIKE]
        if not certain_harmonics(fit, index):
            yield Ambiguity(curve.name, period, [])
        elif others := [other for other in close if other and not is_multiple(other, period)]:
            yield Ambiguity(curve.name, period, others)
