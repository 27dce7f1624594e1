"""Which unknowns the data cannot determine, or cannot tell apart.

Such an unknown owes its band to the priors: make them all wider, and it widens too. That also holds for a constant
that the user simply knows better than the data do, so it is named only if other unknowns can stand in for it and
it is left in real doubt. The bands include that doubt either way.
"""

import numpy as np

from tvpfit.arrays import Floats
from tvpfit.problem.priors import link_slopes, natural
from tvpfit.problem.problem import Problem

_WIDER = 1e3  # in variance
# A constant that is known to this share of its value, or a curve of its swing, is no trouble.
_KNOWN = 0.05


def unreached(problem: Problem) -> list[str]:
    """Unknowns on which no observed column depends."""
    reaching, start = problem.system.reaching(problem.record.columns), problem.start
    reaching |= start.names
    reaching |= {name for how in problem.record.measurements for name in how.names()}
    return [name for name in (*problem.constants, *(curve.name for curve in problem.curves)) if name not in reaching]


def _posterior_root(root: Floats, information: Floats) -> Floats:
    strengths, directions = np.linalg.eigh(root.T @ information @ root)
    strengths = np.where(strengths > 1e-15 * strengths.max(initial=0), strengths, 0)
    return np.asarray(root @ directions / np.sqrt(strengths + 1))


def undetermined(problem: Problem, mean: Floats, information: Floats, scaling: Floats) -> list[str]:
    """`information` is with the curves tied to the constants by `scaling`."""
    root, values = problem.root, natural(problem.links, mean)
    narrow = _posterior_root(root, information)
    sds, constants = np.linalg.norm(narrow, axis=1) * link_slopes(problem.links, mean), problem.constant_places
    widths = np.full(root.shape[1], _WIDER**0.5)
    widths[root[constants][sds[constants] < _KNOWN * np.abs(values[constants])].any(axis=0)] = 1
    wide = _posterior_root(root * widths, information)

    # For each name: a row that reads it off the unknowns, and a change of the unknowns that raises it by one.
    unit, first = np.eye(len(mean)), len(problem.initial)
    probes = {name: (unit[first + i], unit[first + i]) for i, name in enumerate(problem.constants)}
    designs = {}
    for index, curve in enumerate(problem.curves):
        place, times = problem.coefficients(index), np.linspace(0, problem.record.span, 200)
        designs[curve.name] = curve.basis.design(times, values[problem.shape(index)]) @ unit[place]
        probes[curve.name] = designs[curve.name].mean(axis=0), curve.basis.level() @ unit[place]

    # A walk's own offset hides its level, which says nothing of how well the curve is known.
    found, series = [], [curve.name for curve in problem.curves if not curve.walk]
    usual = {curve.name: curve.level.swing for curve in problem.curves}
    for name, (row, change) in probes.items():
        prior, variance, loose = (float(((row @ part) ** 2).sum()) for part in (root, narrow, wide))
        alone = change @ information @ change
        # The curves whose swings would change by their own size.
        ties = np.abs(scaling @ row[problem.constant_places]) * loose**0.5 > 1
        replaceable = alone * loose > 100 or alone * prior < 1e-8 or ties.any()
        known = name in usual and variance < (_KNOWN * usual[name]) ** 2
        if (loose > 30 * variance and replaceable and not known) or (name in series and variance > 0.8 * prior):
            found += [name, *(curve.name for curve, tied in zip(problem.curves, ties, strict=True) if tied)]
    for name, design in designs.items():
        # A curve that swings about 0 can scale with a constant and keep its mean.
        swings = design @ wide
        for row in (probes[other][0] @ wide for other in list(found) if other not in designs):
            if name not in found and ((swings @ row) ** 2).sum() > 0.5 * (swings**2).sum() * (row @ row):
                found.append(name)
    return [name for name in probes if name in found]
