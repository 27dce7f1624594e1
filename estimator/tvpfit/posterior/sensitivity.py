"""How each curve moves with each constant, estimated or fixed, while the fit to the data is kept."""

from dataclasses import replace

import numpy as np

from tvpfit.arrays import Floats
from tvpfit.inference.coordinates import Part
from tvpfit.inference.fit import RunFit
from tvpfit.inference.linear_posterior import coordinates_at, linear_posterior
from tvpfit.inference.smoother import marginals
from tvpfit.posterior.normal_part import regression_with_nodes, with_secant_doubt
from tvpfit.posterior.summary import Dependence
from tvpfit.problem.priors import Scalar
from tvpfit.progress import Progress

# A typical error in a constant that was looked up or guessed.
_ERROR = 0.05
# Enough for a root mean square.
_MOST_TIMES = 500
# Past so many numbers in a linearisation, the fixed constants are left out.
_MOST_NUMBERS = 5e7


def dependence(fit: RunFit, times: Floats, progress: Progress) -> list[Dependence]:
    """By curve. `times` are in the record."""
    run = fit.hypothesis.run
    system = run.system
    fixed = {name: Scalar(name, value, abs(value)) for name in system.constants if (value := run.known.get(name))}
    if len(run.record.times) * len(system.states) * len(fixed) > _MOST_NUMBERS:
        fixed = {}
    if not (system.curves and (fixed or run.constants) and len(times)):
        return [Dependence(0.0, {}) for _ in system.curves]
    times = times[:: -(-len(times) // _MOST_TIMES)]

    # The fixed constants become unknowns too, after the estimated ones. Each curve is free to follow them.
    estimated = fit.hypothesis.unknowns.constants
    hypothesis = replace(fit.hypothesis.with_run(constants=run.constants | fixed), held={})
    unknowns = hypothesis.unknowns
    point = np.insert(fit.mean, estimated.stop, [each.centre for each in fixed.values()])
    regression = regression_with_nodes(hypothesis, fit.trajectory._replace(point=point), times, progress)
    posterior = linear_posterior([regression], coordinates_at([regression], Part.ALL_BUT_CONSTANTS))
    (response,) = posterior.response([np.eye(unknowns.count)[:, unknowns.constants]])
    states = None
    if hypothesis.processes:
        states = marginals(regression, np.searchsorted(regression.linearisation.nodes, times))

    found = []
    for index, curve in enumerate(hypothesis.curves):
        place = unknowns.places[index]
        gradient = curve.basis.gradient(times, unknowns.natural(point)[place])
        # Times × constants.
        derivatives = gradient @ (unknowns.derivatives(point)[:, None] * response)[place][: gradient.shape[1]]
        if states and index in hypothesis.processes:
            derivatives += states.gradients[:, regression.space.processes[index].rows.start] @ response
        if curve.name in system.positive:
            derivatives *= np.exp(np.minimum(fit.curve_at(index, times), 300))[:, None]
        spread = derivatives[:, : len(run.constants)] @ with_secant_doubt(fit).factor[estimated]
        sizes = np.sqrt((derivatives[:, len(run.constants) :] ** 2).mean(axis=0)).tolist()
        on_fixed = {name: _ERROR * each.sd * size for (name, each), size in zip(fixed.items(), sizes, strict=True)}
        found.append(Dependence(float(np.sqrt((spread**2).sum() / len(times))), on_fixed))
    return found
