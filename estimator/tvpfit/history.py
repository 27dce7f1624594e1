"""The history of a refined job: a pass of the ensemble filter, with the settings that the engine chose.

It is a picture of how the rows narrow the estimates, and no part of the answer. So its work is bounded by the fit's
own.
"""

import contextlib

import numpy as np

from tvpfit.choices import choices_of
from tvpfit.errors import EstimationError
from tvpfit.filter.ensemble_filter import EnsembleFilter
from tvpfit.inference.fit import RunFit
from tvpfit.inference.starts import has_wide_priors
from tvpfit.posterior.mixture import Posterior
from tvpfit.posterior.summary import Summary
from tvpfit.problem.counters import counted_since_reading
from tvpfit.problem.pose import chosen_hypothesis
from tvpfit.progress import Progress
from tvpfit.spec.sizes import default_members

# Under wide priors the pass starts within this many posterior sds of the constants, as the priors would lose it.
_NEAR = 5.0
# A series that the search chose is shown as the Gaussian process that it started from if it has more coefficients than
# the first figure, and more coefficients times rows than the second.
_MANY_COEFFICIENTS = 201
_MOST_FILTERED = 200_000
# The pass may take as much work as the fit did, and at least this much, which is about a second.
_LEAST_WORK = 1e6


def history_pass(
    posterior: Posterior, run: int, summary: Summary, fit_work: float, progress: Progress
) -> EnsembleFilter:
    """A pass that fails, or uses up its work, has the rows that it reached."""
    fit = _shown(posterior, run)
    fitted = fit.hypothesis
    settings = fitted.run.settings
    width = len(fitted.system.states) + fitted.unknowns.count
    members = min(settings.filter.members or default_members(width), default_members(width))
    hypothesis = chosen_hypothesis(fitted.run, choices_of(settings, fit, members), fitted.processes)
    for name in counted_since_reading(fitted):
        hypothesis = hypothesis.with_kind(name, is_since_reading=True)

    # The single pass takes an interval only as its first draw. Here the constants stay inside theirs.
    constants = dict(fitted.run.constants)
    if has_wide_priors([fitted]) or summary.effective_size or fitted.run.population:
        for place, (name, prior) in enumerate(fitted.run.constants.items(), fitted.unknowns.constants.start):
            constants[name] = prior._replace(centre=fit.mean[place], sd=min(_NEAR * fit.sds[place], prior.sd))
    ensemble_filter = EnsembleFilter(hypothesis.with_run(constants=constants), members, np.empty(0))
    with contextlib.suppress(EstimationError):
        ensemble_filter.run(progress, most_work=max(fit_work, _LEAST_WORK))
    return ensemble_filter


def _shown(posterior: Posterior, run: int) -> RunFit:
    fit = posterior.selection.best(run)
    for choice in posterior.selection.choices(run):
        size = choice.refined[0].curve.basis.size
        if choice.is_search and size > _MANY_COEFFICIENTS and size * len(fit.hypothesis.record.times) > _MOST_FILTERED:
            runs = choice.start.fit.runs
            return runs[run if len(runs) > 1 else 0]
    return fit
