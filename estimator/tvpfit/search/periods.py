"""What a fit says of its period."""

import math
from functools import reduce

import numpy as np

from tvpfit.basis.fourier import Fourier
from tvpfit.refine.local import LocalPosterior

# Chi-squared of a harmonic's two coefficients that leaves no doubt of it (one chance in a thousand).
_CERTAIN = 13.8


def certain_harmonics(fit: LocalPosterior, index: int) -> list[int]:
    """Judged as if the constants were known: a doubtful mass makes a force's size doubtful, but not its presence."""
    place, known = fit.problem.coefficients(index), np.linalg.qr(fit.root[fit.problem.constant_places].T).Q
    root = fit.root[place][1:] - fit.root[place][1:] @ known @ known.T
    means, roots = fit.mean[place][1:].reshape(-1, 2, 1), root.reshape(-1, 2, root.shape[1])
    scores = (means * (np.linalg.pinv(roots @ roots.transpose(0, 2, 1)) @ means)).sum(axis=(1, 2))
    return (np.flatnonzero(scores > _CERTAIN) + 1).tolist()


def period_of(fit: LocalPosterior, index: int) -> float | None:
    basis = fit.problem.curves[index].basis
    if not isinstance(basis, Fourier):
        return None
    return float(fit.shape(index)[0]) if basis.shape_names else basis.period


def same_period(one: float, other: float, span: float) -> bool:
    """Whether they drift apart by less than a twentieth of a cycle over `span`."""
    return abs(1 / one - 1 / other) * span < 0.05


def is_multiple(period: float, shorter: float) -> bool:
    times = round(period / shorter)
    return times > 1 and abs(period / shorter / times - 1) < 0.01


def fundamental_of(fit: LocalPosterior, index: int, shortest: float) -> float | None:
    """Several true periods in a row are a period too. If this is such a fit, the shortest period that it repeats."""
    if not ((period := period_of(fit, index)) and fit.problem.curves[index].shape):
        return None
    common = reduce(math.gcd, certain_harmonics(fit, index), 0)
    return next((period / d for d in range(common, 1, -1) if common % d == 0 and period / d >= shortest), None)
