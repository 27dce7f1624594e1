"""The optima of a posterior, as a result lists them and warns of them."""

from collections.abc import Callable, Iterator

import numpy as np

from tvpfit.posterior.summary import Mode, Summary
from tvpfit.problem.hypothesis import Hypothesis
from tvpfit.problem.population import stated_name
from tvpfit.report.population import of_all_runs, of_one_run
from tvpfit.report.remedies import look_at, widen
from tvpfit.spec.result import Solution, Values
from tvpfit.spec.warnings import ResultWarning, warning

# A second optimum with this share of the posterior is worth a warning.
_NOTABLE = 0.01
_MOST_NAMED = 3


def _solution(hypothesis: Hypothesis, mode: Mode) -> Solution:
    initial = dict(zip(hypothesis.run.initial, mode.values.tolist(), strict=False))
    constants = dict(zip(hypothesis.run.constants, mode.values[hypothesis.unknowns.constants].tolist(), strict=True))
    return Solution(weight=mode.weight, log_likelihood=mode.log_likelihood, constants=constants, initial=initial)


def solutions_of(summary: Summary) -> list[Solution]:
    return [_solution(summary.hypothesis, mode) for mode in summary.modes]


def joined_solutions(
    by_run: dict[str, list[Solution]], main: str, shared_by: Callable[[str], list[str]]
) -> list[Solution]:
    """The runs list the same optima, in one order. Earlier runs have the last word on the shared constants."""
    joined = []
    for each in zip(*by_run.values(), strict=False):
        own = dict(zip(by_run, each, strict=True))
        log_likelihoods = [part.log_likelihood for part in each]
        constants: dict[str, float] = {}
        for name in reversed(own):
            constants |= of_all_runs(own[name].constants, shared_by(name))
        joined.append(
            Solution(
                weight=each[0].weight,
                log_likelihood=None if None in log_likelihoods else sum(filter(None, log_likelihoods)),
                constants=dict(sorted(constants.items())),
                initial=own.pop(main).initial if main in own else {},
                runs={
                    name: Values(constants=of_one_run(part.constants), initial=part.initial)
                    for name, part in own.items()
                },
            )
        )
    return joined


def solution_warnings(summary: Summary) -> Iterator[ResultWarning]:
    names = [stated_name(name) for name in summary.hypothesis.unknowns.names]
    modes = [mode for mode in summary.modes if mode.weight >= _NOTABLE]
    if len(modes) > 1:
        one, other = (mode.values for mode in modes[:2])
        order = np.argsort(-np.abs(one - other) / (np.abs(one) + np.abs(other) + 1e-300)).tolist()
        # Of a constant with a spread, the typical value speaks for all runs.
        order = [place for place in order if place not in summary.hypothesis.unknowns.ties][:_MOST_NAMED]
        told = [
            f"'{names[i]}' is {one[i]:.3g} or {other[i]:.3g}" for i in order if f"{one[i]:.2g}" != f"{other[i]:.2g}"
        ]
        differences = f": {', '.join(told)}" if told else ""
        yield warning(
            "several_solutions",
            f"{len(modes)} different solutions fit the data{differences}. The bands span "
            "them all, so a mean may fit nothing: read 'solutions'. Narrow a prior to the one that you believe.",
            look_at("Narrow the range of {}", summary.hypothesis.run, names[order[0]]),
        )
    values = dict(zip(names, summary.modes[0].values, strict=False)) if summary.modes else {}
    if told := [f"'{name}' ({values[name]:.3g})" for name in summary.doubts.at_bound]:
        yield warning(
            "at_bound",
            f"The best fit rests on a bound of the prior of {', '.join(told)}. That interval is set by the bound and "
            "not by the data, and the other estimates assume it. Widen the prior, unless the bound is a law.",
            widen(summary.hypothesis.run, summary.doubts.at_bound),
        )
    if outside := summary.hypothesis.unknowns.outside_ranges(summary.unknowns[0]):
        told = [f"'{name}' ({value:.3g})" for name, value in outside.items()]
        yield warning(
            "at_bound",
            f"The typical value of {', '.join(told)} lies outside the range that you gave. Beside a 'spread', a range "
            "is a guide and no bound. Check the units and the doses, or widen the range.",
            widen(summary.hypothesis.run, outside),
        )
    if summary.doubts.search_cut_short:
        yield warning(
            "search_cut_short",
            "The search of the priors reached its limit of work, so there may be a better fit. Narrow the priors.",
        )
    if summary.doubts.few_draws:
        yield warning(
            "few_draws",
            "The posterior is too tangled to sample well, so the intervals may be too narrow. Fix the constants that "
            "the data do not determine, or narrow their priors.",
        )
