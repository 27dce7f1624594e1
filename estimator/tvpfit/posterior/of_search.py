"""What a search adds to a posterior: the forms that it compared, and its doubts."""

import math
from collections.abc import Iterator

from tvpfit.posterior.posterior import Ambiguity
from tvpfit.search.periods import certain_harmonics, is_multiple, period_of, same_period
from tvpfit.search.search import Form, Found
from tvpfit.search.select import same_form
from tvpfit.spec.result import Candidate

# Log evidence within which two periods fit alike.
_ALIKE = 3.0
# With fewer degrees of freedom than this, a variance is not known to a factor of ten.
_LEAST_FREEDOM = 3


def _candidate(form: Form, index: int, chosen: bool, weight: float) -> Candidate:
    curve = form.fit.problem.curves[index]
    return Candidate(
        varying=curve.name,
        basis=curve.basis.name,
        terms=curve.basis.terms or (round(curve.walk.freedom) if curve.walk else 0),
        period=period_of(form.fit, index),
        walk=curve.walk and curve.walk.described(),
        log_evidence=form.fit.log_evidence,
        weight=weight,
        chosen=chosen,
    )


def candidates_of(found: Found | None) -> list[Candidate]:
    """Forms that a reader would take for the same are listed once, with their weights added."""
    candidates = []
    for index, rivals in found.rivals.items() if found else ():
        assert found
        forms = [found.forms[0]._replace(weight=1 - sum(rival.weight for rival in rivals)), *rivals]
        forms.sort(key=lambda form: -form.fit.log_evidence if form.fit is not found.heaviest else -math.inf)
        while forms:
            alike = [same_form(forms[0].fit, form.fit, index) for form in forms]
            weight = sum(form.weight for form, same in zip(forms, alike, strict=True) if same)
            candidates.append(_candidate(forms[0], index, forms[0].fit is found.heaviest, min(weight, 1.0)))
            forms = [form for form, same in zip(forms, alike, strict=True) if not same]
    return candidates


def limits_of(found: Found | None) -> dict[str, list[str]]:
    return {found.heaviest.problem.curves[i].name: met for i, met in found.limits.items() if met} if found else {}


def noise_unknown(found: Found | None) -> list[str]:
    if found is None:
        return []
    fit = found.heaviest
    few = fit.problem.noise.open_observation & (fit.freedom + fit.problem.noise.pooled[0] < _LEAST_FREEDOM)
    if fit.problem.walks:
        # A walk's band allows for any noise that it could hide, given rows enough to show how rough it is.
        few &= fit.problem.record.counts + fit.problem.noise.pooled[0] < 2 * _LEAST_FREEDOM
    return [name for name, short in zip(fit.problem.record.columns, few, strict=True) if short]


def ambiguities(found: Found | None) -> Iterator[Ambiguity]:
    if found is None:
        return
    fit = found.heaviest
    for index, rivals in found.rivals.items():
        curve, period = fit.problem.curves[index], period_of(fit, index)
        if not (period and curve.shape):
            continue
        close = [period_of(rival, index) for rival, _ in rivals if rival.log_evidence > fit.log_evidence - _ALIKE]
        if not certain_harmonics(fit, index):
            yield Ambiguity(curve.name, period, [])
        elif others := [
            other
            for other in close
            if other and not (is_multiple(other, period) or same_period(other, period, fit.problem.record.span / 4))
        ]:
            yield Ambiguity(curve.name, period, others)
