"""Which unknowns the data cannot determine, or cannot tell apart.

Such an unknown owes its band to the priors: make them all wider, and it widens too. That also holds for a constant
that the user simply knows better than the data do, so it is named only if other unknowns can stand in for it.
"""

from dataclasses import replace

import numpy as np

from tvpfit.arrays import Floats
from tvpfit.problem.priors import natural
from tvpfit.problem.problem import Problem

_WIDER = 1e3  # in variance


def unreached(problem: Problem) -> list[str]:
    """Unknowns on which no observed column depends."""
    reaching = problem.system.reaching(problem.record.columns)
    return [name for name in (*problem.constants, *(curve.name for curve in problem.curves)) if name not in reaching]


def undetermined(problem: Problem, mean: Floats, information: Floats) -> list[str]:
    problem = replace(problem, curves=tuple(replace(curve, offset_sd=None) for curve in problem.curves))
    root, values = problem.root, natural(problem.links, mean)
    strengths, directions = np.linalg.eigh(root.T @ information @ root)
    strengths = np.where(strengths > 1e-15 * strengths.max(initial=0), strengths, 0)
    axes = root @ directions
    narrow, wide = axes / np.sqrt(strengths + 1), axes / np.sqrt(strengths + 1 / _WIDER)

    # For each name: a row that reads it off the unknowns, and a change of the unknowns that raises it by one.
    unit, first = np.eye(len(mean)), len(problem.initial)
    probes = {name: (unit[first + i], unit[first + i]) for i, name in enumerate(problem.constants)}
    designs = {}
    for index, curve in enumerate(problem.curves):
        place, times = problem.coefficients(index), np.linspace(0, problem.record.span, 200)
        designs[curve.name] = curve.basis.design(times, values[problem.shape(index)]) @ unit[place]
        probes[curve.name] = designs[curve.name].mean(axis=0), curve.basis.level() @ unit[place]

    found = []
    for name, (row, change) in probes.items():
        prior, variance, loose = (float(((row @ part) ** 2).sum()) for part in (root, narrow, wide))
        alone = change @ information @ change
        replaceable = alone * loose > 100 or alone * prior < 1e-8
        if (loose > 30 * variance and replaceable) or (name in designs and variance > 0.8 * prior):
            found.append(name)
    for name, design in designs.items():
        # A curve that swings about 0 can scale with a constant and keep its mean.
        swings = design @ wide
        for row in (probes[other][0] @ wide for other in list(found) if other not in designs):
            if name not in found and ((swings @ row) ** 2).sum() > 0.5 * (swings**2).sum() * (row @ row):
                found.append(name)
    return found
