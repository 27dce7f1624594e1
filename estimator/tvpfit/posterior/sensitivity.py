"""How each curve moves with each constant, estimated or fixed, while the fit to the data is kept."""

from dataclasses import replace

import numpy as np

from tvpfit.arrays import Floats
from tvpfit.posterior.forecast import linearised
from tvpfit.posterior.posterior import Dependence
from tvpfit.problem.priors import Scalar, link_slopes, natural
from tvpfit.progress import Progress
from tvpfit.refine.local import LocalPosterior
from tvpfit.refine.smooth import smoothed

# A typical error in a constant that was looked up or guessed.
ERROR = 0.05
_MOST_TIMES = 500
# Past so many numbers in a sweep, the fixed constants are left out.
_MOST_NUMBERS = 5e7


def dependence(fit: LocalPosterior, times: Floats, progress: Progress) -> list[Dependence]:
    """By curve. `times` are in the record."""
    problem, system, first = fit.problem, fit.problem.system, len(fit.problem.initial)
    fixed = {name: Scalar(name, value, abs(value)) for name in system.constants if (value := problem.known.get(name))}
    fixed = fixed if len(problem.record.times) * len(system.states) * len(fixed) < _MOST_NUMBERS else {}
    if not (problem.curves and (fixed or problem.constants) and len(times)):
        return [Dependence(0.0, {}) for _ in problem.curves]
    times, estimated = times[:: -(-len(times) // _MOST_TIMES)], len(problem.constants)
    point = np.insert(fit.mean, first + estimated, [each.centre for each in fixed.values()])
    wider = replace(problem, constants=problem.constants | fixed, marginal_shift=0.0)
    regression = linearised(wider, point, times, progress)
    constants, gram = wider.constant_places, regression.gram[:-1, :-1]
    others = wider.root[:, ~wider.root[constants].any(axis=0)]
    change = -others @ np.linalg.solve(
        np.eye(others.shape[1]) + others.T @ gram @ others, others.T @ gram[:, constants]
    )
    change[constants] = np.eye(len(wider.constants))
    path = smoothed(regression, np.searchsorted(regression.track.cells.times, times)) if problem.walks else None
    doubt = np.hstack([fit.root[problem.constant_places], *([] if problem.held is None else [problem.held])])
    values, found = natural(wider.links, point), []
    for index, (curve, place) in enumerate(zip(wider.curves, wider.places, strict=True)):
        gradient = curve.basis.gradient(times, values[place])
        slopes = gradient @ (link_slopes(wider.links, point)[:, None] * change)[place][: gradient.shape[1]]
        if path and curve.walk:
            slopes += path.slopes[:, regression.space.walks[index].rows.start] @ change
        if curve.name in system.positive:
            slopes *= np.exp(np.minimum(fit.course(index, times), 300))[:, None]
        sizes = np.sqrt((slopes[:, estimated:] ** 2).mean(axis=0))
        spread = slopes[:, :estimated] @ doubt
        on_fixed = {
            name: ERROR * each.sd * float(size) for (name, each), size in zip(fixed.items(), sizes, strict=True)
        }
        found.append(Dependence(float(np.sqrt((spread**2).sum() / len(times))), on_fixed))
    return found
