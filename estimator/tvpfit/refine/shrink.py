"""Keep the components of a curve that the data support, each at the scale that maximises the evidence.

This is sparse Bayesian learning (Tipping and Faul, 2003) over groups: given the other components, the evidence for
one is a closed form in its scale, so components are added, rescaled and dropped one at a time.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tvpfit.arrays import Floats
from tvpfit.problem.problem import Problem
from tvpfit.refine.regression import Regression, deflated

# Scales that are tried, as shares of the curve's expected swing.
_SCALES = np.logspace(-7, 2, 55)
_PLAUSIBLE = (_SCALES > 0.1) & (_SCALES < 1.1)


class _Search(NamedTuple):
    """The data and each component's effect on them, with every other unknown integrated out."""

    target: Floats
    effects: list[Floats]
    costs: list[float]

    def explained(self, kept: dict[int, float]) -> Floats:
        return np.hstack([np.empty((len(self.target), 0)), *(s * self.effects[i] for i, s in kept.items())])

    def gains(self, kept: dict[int, float], effects: list[Floats]) -> Floats:
        """The log evidence that each of `effects` would add to `kept`: effects × scales."""
        left = deflated(self.explained(kept), np.column_stack([self.target, *effects]))
        widths = np.array([effect.shape[1] for effect in effects])
        gains, starts = np.empty((len(effects), len(_SCALES))), 1 + np.cumsum(widths) - widths
        for width in np.unique(widths):
            parts = left.T[starts[widths == width, None] + np.arange(width)]
            strengths, directions = np.linalg.eigh(parts @ parts.transpose(0, 2, 1))
            ratios = 1 + _SCALES[:, None] ** 2 * np.maximum(strengths, 1e-14 * strengths[:, -1:])[:, None]
            pulls = ((parts @ left[:, 0])[:, None] @ directions) ** 2
            gains[widths == width] = (_SCALES**2 * (pulls / ratios).sum(axis=2) - np.log(ratios).sum(axis=2)) / 2
        return gains

    def best(self, kept: dict[int, float], among: list[int]) -> tuple[dict[int, float], float]:
        """`kept` with the one more that earns most, and what it earns."""
        gains = self.gains(kept, [self.effects[index] for index in among]) - np.take(self.costs, among)[:, None]
        row, scale = np.unravel_index(gains.argmax(), gains.shape)
        return kept | {among[row]: float(_SCALES[scale])}, float(gains[row, scale])

    def climb(self, kept: dict[int, float], among: list[int]) -> dict[int, float]:
        """Add and drop those `among`. The ones that are `kept` from the start are only rescaled."""
        for _ in range(4):
            before = set(kept)
            while left := [index for index in among if index not in kept]:
                more, earned = self.best(kept, left)
                if earned <= 0:
                    break
                kept = more
            if set(kept) == before:
                break
            for index in list(kept) if len(kept) > 1 else []:
                fewer = {other: scale for other, scale in kept.items() if other != index}
                more, earned = self.best(fewer, [index])
                kept = more if earned > 0 or index not in among else fewer
        return kept

    def score(self, kept: dict[int, float]) -> float:
        known = self.explained(kept)
        volume = np.log1p(np.linalg.svd(known, compute_uv=False) ** 2).sum() if kept else 0.0
        misfit = (deflated(known, self.target[:, None]) ** 2).sum()
        return float(-(misfit + volume) / 2 - sum(self.costs[index] for index in kept))


def _square_root(gram: Floats) -> Floats:
    norms = np.sqrt(np.diag(gram)) + 1e-300
    values, vectors = np.linalg.eigh(gram / norms / norms[:, None])
    kept = values > 1e-15
    return np.asarray(np.sqrt(values[kept, None]) * vectors[:, kept].T * norms)


def shrink(regression: Regression, index: int) -> Problem:
    problem, curve = regression.problem, regression.problem.curves[index]
    if not curve.basis.terms or curve.basis.jumps:
        return problem
    components = curve.basis.components()
    rows = _square_root(regression.gram)
    others = problem.with_curve(index, replace(curve, shrunk=np.empty((curve.basis.size, 0)))).root
    own = np.column_stack([rows @ regression.step_to(problem.centre), rows[:, problem.coefficients(index)]])
    own = deflated(rows[:, :-1] @ others, own)
    roots = [curve.level.swing * component.root for component in components]
    search = _Search(own[:, 0], [own[:, 1:] @ root for root in roots], [component.cost for component in components])
    # A few tones and one broad spectrum can each mimic the other, so the climb starts from both.
    narrow = [i for i, component in enumerate(components) if component.local]
    broad = [i for i in range(len(roots)) if i not in narrow]
    options = [search.climb({}, narrow)] * (curve.sparse is not False or not broad)
    if broad and not curve.sparse:
        options.append(search.climb(search.best({}, broad)[0], narrow))
    kept = max(options, key=search.score)

    # Where the data could not have seen a swing of the expected size, its absence proves nothing: the band keeps it.
    plain = curve.level.swing * curve.basis.plain_root()
    odds = np.exp(np.minimum(search.gains(kept, [own[:, 1:] @ plain])[0, _PLAUSIBLE], 50)) / _PLAUSIBLE.sum()
    unseen = np.sqrt(odds @ _SCALES[_PLAUSIBLE] ** 2 / (1 + odds.sum()))
    parts = [scale * roots[i] for i, scale in kept.items()] + [unseen * plain] * bool(unseen > 0.01 and not kept)
    shrunk = np.hstack([np.empty((curve.basis.size, 0)), *parts])
    return problem.with_curve(index, replace(curve, shrunk=shrunk, shrink_cost=sum(search.costs[i] for i in kept)))
