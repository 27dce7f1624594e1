"""What the comparison of forms adds to a summary: the list of candidates, and doubts about a period."""

import math
from collections.abc import Callable, Iterator, Sequence

from tvpfit import odds
from tvpfit.candidates.forms import Choice
from tvpfit.candidates.rival import Rival, best_first, is_multiple, same_period
from tvpfit.candidates.selection import Selection
from tvpfit.posterior.summary import Ambiguity
from tvpfit.spec.result import Candidate

# With fewer degrees of freedom than this, a variance is not known to a factor of ten.
_LEAST_FREEDOM = 3


def _rivals_of(choice: Choice) -> list[Rival]:
    """All that lost, the best first."""
    others = [*choice.refined[1:], *choice.screened]
    if choice.fallback and not any(each is choice.fallback for each in choice.refined):
        others.append(choice.fallback)
    return best_first(others)


def candidates_of(selection: Selection, run: int, weight_of: Callable[[Rival, Choice], float]) -> list[Candidate]:
    """Forms that a reader would take for the same are listed once, with their weights added."""
    candidates = []
    for choice in selection.choices(run):
        leader = choice.refined[0]
        waiting = [leader, *_rivals_of(choice)] if choice.is_search else []
        while waiting:
            alike = [each for each in waiting if _look_alike(waiting[0], each)]
            waiting = [each for each in waiting if not any(each is other for other in alike)]
            rival = alike[0]
            candidates.append(
                Candidate(
                    varying=rival.name,
                    basis="walk" if rival.is_process else rival.curve.basis.name,
                    terms=round(rival.freedom) if rival.is_process else rival.curve.basis.terms,
                    period=rival.period,
                    walk=rival.process and rival.process.described(),
                    # Later choices raise the evidence of all alike, so each is quoted as far behind as it was.
                    log_evidence=selection.log_evidence + min(rival.log_evidence - leader.log_evidence, 0),
                    weight=min(sum(weight_of(each, choice) for each in alike), 1.0),
                    chosen=rival is leader,
                )
            )
    return candidates


def _look_alike(one: Rival, other: Rival) -> bool:
    def description(rival: Rival) -> tuple[object, ...]:
        process = rival.process
        kind = process and (process.order, process.onset, bool(process.profile))
        return rival.curve.basis.name, rival.curve.basis.terms, kind

    span = one.lead.hypothesis.record.span
    return description(one) == description(other) and same_period(
        one.period or math.inf, other.period or math.inf, span
    )


def limits_of(choices: Sequence[Choice]) -> dict[str, list[str]]:
    return {choice.start.name: choice.limits for choice in choices if choice.limits}


def noise_unknown(selection: Selection, run: int) -> list[str]:
    """The columns with too few rows left over to estimate their noise."""
    joint = selection.together.best
    hypothesis = selection.best(run).hypothesis
    short = []
    for index, name in enumerate(hypothesis.record.columns):
        if not hypothesis.noise.estimates_sd[index] or joint.pooled_freedom(name) >= _LEAST_FREEDOM:
            continue
        # A Gaussian process's band allows for any noise that it could hide, given rows enough to show how rough it is.
        rows = sum(len(each.record.columns[name].times) for each in joint.hypotheses if name in each.record.columns)
        if not hypothesis.processes or rows < 2 * _LEAST_FREEDOM:
            short.append(name)
    return short


def ambiguities(choices: Sequence[Choice]) -> Iterator[Ambiguity]:
    for choice in choices:
        leader = choice.refined[0]
        if not (leader.period and leader.curve.shape):
            continue
        if not leader.certain_harmonics:
            yield Ambiguity(leader.name, leader.period, [])
            continue
        span = leader.lead.hypothesis.record.span
        close = [each.period for each in _rivals_of(choice) if each.log_evidence > leader.log_evidence - odds.STRONG]
        others = [
            period
            for period in close
            if period and not (is_multiple(period, leader.period) or same_period(period, leader.period, span / 4))
        ]
        if others:
            yield Ambiguity(leader.name, leader.period, others)
