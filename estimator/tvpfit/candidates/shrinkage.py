"""Keep the components of a curve that the data support, each at the scale that maximises the evidence.

This is sparse Bayesian learning (Tipping and Faul, 2003) over groups. Given the other components, the evidence for one
is a closed form in its scale, so components are added, rescaled and dropped one at a time.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from tvpfit.arrays import Floats
from tvpfit.basis.base import Basis, Component
from tvpfit.candidates.rival import lead_run, with_form
from tvpfit.inference.coordinates import Part
from tvpfit.inference.linear_posterior import coordinates_at, linear_posterior
from tvpfit.inference.regression import Regression
from tvpfit.problem.curve import Curve, Form

# The scales that are tried, as shares of the curve's expected swing, and those of them that were to be expected.
_SCALES = np.logspace(-7, 2, 55)
_PLAUSIBLE = (_SCALES > 0.1) & (_SCALES < 1.1)

# The components that are kept, each with its scale.
Kept = dict[int, float]


class _Search(NamedTuple):
    """The data, and each component's effect on them, with every other unknown integrated out."""

    target: Floats
    effects: list[Floats]
    costs: list[float]

    def explained(self, kept: Kept) -> Floats:
        return np.hstack([np.empty((len(self.target), 0)), *(scale * self.effects[i] for i, scale in kept.items())])

    def gains(self, kept: Kept, effects: list[Floats]) -> Floats:
        """Effects × scales: the log evidence that each would add to `kept`.

        With the eigenvalues λ of an effect's information and its scores q along them, the gain at the scale s is
        ½ Σ (s² q² / (1 + s² λ) − log(1 + s² λ)).
        """
        left = _unexplained(self.explained(kept), np.column_stack([self.target, *effects]))
        widths = np.array([effect.shape[1] for effect in effects])
        firsts = 1 + np.cumsum(widths) - widths
        gains = np.empty((len(effects), len(_SCALES)))
        for width in np.unique(widths):
            alike = widths == width
            parts = left.T[firsts[alike, None] + np.arange(width)]
            eigenvalues, directions = np.linalg.eigh(parts @ parts.mT)
            eigenvalues = np.maximum(eigenvalues, 1e-14 * eigenvalues[:, -1:])
            ratios = 1 + _SCALES[:, None] ** 2 * eigenvalues[:, None]
            squared_scores = ((parts @ left[:, 0])[:, None] @ directions) ** 2
            gains[alike] = (_SCALES**2 * (squared_scores / ratios).sum(axis=2) - np.log(ratios).sum(axis=2)) / 2
        return gains

    def with_best(self, kept: Kept, among: list[int]) -> tuple[Kept, float]:
        """`kept` with the one more that earns most, and what it earns."""
        earnings = self.gains(kept, [self.effects[index] for index in among]) - np.take(self.costs, among)[:, None]
        row, scale = np.unravel_index(earnings.argmax(), earnings.shape)
        return kept | {among[row]: float(_SCALES[scale])}, float(earnings[row, scale])

    def climb(self, kept: Kept, among: list[int]) -> Kept:
        """Add and drop the components `among`. Others that are kept from the start are only rescaled."""
        for _ in range(4):
            before = set(kept)
            while unused := [index for index in among if index not in kept]:
                more, earned = self.with_best(kept, unused)
                if earned <= 0:
                    break
                kept = more
            if set(kept) == before or len(kept) == 1:
                break
            for index in list(kept):
                fewer = {other: scale for other, scale in kept.items() if other != index}
                more, earned = self.with_best(fewer, [index])
                kept = more if earned > 0 or index not in among else fewer
        return kept

    def log_evidence(self, kept: Kept) -> float:
        explained = self.explained(kept)
        log_volume = np.log1p(np.linalg.svd(explained, compute_uv=False) ** 2).sum() if kept else 0.0
        misfit = (_unexplained(explained, self.target[:, None]) ** 2).sum()
        return float(-(misfit + log_volume) / 2 - sum(self.costs[index] for index in kept))


def shrunk_curve(regressions: Sequence[Regression], name: str, sparse: bool | None = None) -> Curve:
    """With `sparse`, only narrow components are tried. If it is False, the climb starts from a broad one.

    A few tones and one broad spectrum can each mimic the other, so by default both are tried.
    """
    hypotheses = [each.hypothesis for each in regressions]
    lead = hypotheses[lead_run(hypotheses, name)]
    curve = lead.curves[lead.system.curves.index(name)]
    components = _components(curve.basis)
    if not components:
        return curve
    rows = _rows_on_coefficients(regressions, curve)
    factors = [curve.level.swing * curve.keeping_average(component.factor) for component in components]
    search = _Search(rows[:, -1], [rows[:, :-1] @ factor for factor in factors], [each.cost for each in components])

    narrow = [index for index, component in enumerate(components) if component.local]
    broad = [index for index, component in enumerate(components) if not component.local]
    options = []
    if sparse is not False or not broad:
        options.append(search.climb({}, narrow))
    if broad and not sparse:
        options.append(search.climb(search.with_best({}, broad)[0], narrow))
    kept = max(options, key=search.log_evidence)

    parts = [scale * factors[index] for index, scale in kept.items()]
    if not kept:
        parts = _unseen_swings(search, rows[:, :-1], curve)
    shrunk = np.hstack([np.empty((curve.basis.size, 0)), *parts])
    return replace(curve, shrunk=shrunk, scale=1.0, shrink_cost=sum(search.costs[index] for index in kept))


@lru_cache(maxsize=4)
def _components(basis: Basis) -> list[Component]:
    return basis.components()


def _unseen_swings(search: _Search, rows: Floats, curve: Curve) -> list[Floats]:
    """Where the data could not have seen a swing of the expected size, its absence proves nothing: the band keeps it.

    The scale is the root mean square over the plausible ones and 0, each weighted by its evidence.
    """
    plain = curve.level.swing * curve.basis.plain_factor()
    odds = np.exp(np.minimum(search.gains({}, [rows @ plain])[0, _PLAUSIBLE], 50)) / _PLAUSIBLE.sum()
    scale = np.sqrt(odds @ _SCALES[_PLAUSIBLE] ** 2 / (1 + odds.sum()))
    return [scale * plain] if scale > 0.01 else []


def _rows_on_coefficients(regressions: Sequence[Regression], curve: Curve) -> Floats:
    """A regression on the curve's coefficients, about the flat curve, with all else integrated out."""
    flat = replace(curve, shrunk=np.empty((curve.basis.size, 0)))
    flattened = []
    changes = []
    for regression in regressions:
        hypothesis = regression.hypothesis
        change = np.zeros((len(regression.point), curve.basis.size))
        if curve.name in hypothesis.system.curves:
            index = hypothesis.system.curves.index(curve.name)
            change[hypothesis.unknowns.coefficients(index)] = np.eye(curve.basis.size)
            (hypothesis,) = with_form([hypothesis], Form(flat, hypothesis.processes.get(index)))
        flattened.append(replace(regression, hypothesis=hypothesis))
        changes.append(change)
    gram = linear_posterior(flattened, coordinates_at(flattened, Part.ALL_BUT_CONSTANTS)).marginal_gram(changes)

    # Its square root, taken of the correlations since the columns differ by many orders of magnitude.
    norms = np.sqrt(np.diag(gram).clip(0)) + 1e-300
    eigenvalues, vectors = np.linalg.eigh(gram / norms / norms[:, None])
    resolved = eigenvalues > 1e-15
    return np.asarray(np.sqrt(eigenvalues[resolved, None]) * vectors[:, resolved].T * norms)


def _unexplained(explained: Floats, matrix: Floats) -> Floats:
    """`matrix`, standardised for errors of covariance I + explained explainedᵀ."""
    if not explained.size:
        return matrix
    directions, strengths, _ = np.linalg.svd(explained, full_matrices=False)
    return np.asarray(matrix - directions * (1 - 1 / np.hypot(1, strengths)) @ (directions.T @ matrix))
