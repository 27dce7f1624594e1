"""A sample along a ridge that is too thin and curved for chains to follow, by importance sampling.

The unknowns that run along it are drawn freely. The rest then climb onto the ridge, and are drawn about where they end.
"""

import numpy as np
from scipy.special import logsumexp, softmax

from tvpfit.arrays import Flags, Floats
from tvpfit.explore.climb import climb
from tvpfit.explore.landscape import Landscape
from tvpfit.explore.mixture import Mixture, Part, parts_of, triangular
from tvpfit.explore.optima import Optimum
from tvpfit.explore.sample import MOST_WORK, WANTED, Sample, laplace

# An unknown runs along the ridge if, given those before it, it keeps this share of its prior's sd.
_LOOSE = 0.05
_BATCH, _TRIALS, _MOST_BATCHES = 256, 2, 24
_KEPT = 20_000
# Chains can mix well on a short piece of a ridge. That shows in a spread below this share of the expected one, and in
# more log evidence elsewhere.
_CRAMPED, _MISSED = 0.8, 0.05


def _loose(landscape: Landscape, root: Floats) -> Flags:
    scaled, loose = root * landscape.coordinates.precisions[:, None] ** 0.5, np.zeros(landscape.size, dtype=bool)
    while (sds := np.linalg.norm(scaled, axis=1) * ~landscape.of_noise).max() > _LOOSE:
        loose[sds.argmax()], along = True, scaled[sds.argmax()] / sds.max()
        scaled = scaled - np.outer(scaled @ along, along)
    return loose


def _batch(
    landscape: Landscape, peak: Part, loose: Flags, mixture: Mixture, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Points, and the logarithms of their weights."""
    box, drawn, logs = landscape.coordinates, mixture.draw(_BATCH, rng), np.full(_BATCH, -np.inf)
    points = peak.mean + (drawn - peak.mean[loose]) @ (peak.root @ np.linalg.pinv(peak.root[loose])).T
    points = points.clip(box.low, box.high)
    inside = ((box.low[loose] < drawn) & (drawn < box.high[loose])).all(axis=1)
    ends = climb(landscape, points[inside], most=25, enough=1.0, held=loose)
    rows = np.flatnonzero(inside)[sound := np.isfinite(ends.heights)]
    scales = box.precisions[~loose] ** -0.5
    strengths, directions = np.linalg.eigh(ends.information[sound][:, ~loose][:, :, ~loose] * scales * scales[:, None])
    unit = Mixture([Part(1.0, 0 * scales, np.eye(len(scales)))])
    steps, sds = rng.permutation(unit.draw(len(rows), rng)), (1 + strengths.clip(0)) ** -0.5
    points[rows] = ends.points[sound]
    points[np.ix_(rows, ~loose)] += scales * np.matvec(directions, sds * steps)
    proposed = mixture.log_density(drawn[rows]) + unit.log_density(steps) - np.log(sds * scales).sum(axis=1)
    logs[rows] = box.log_prior(points[rows]) + landscape.log_likelihoods(points[rows]) - proposed
    return points, logs


def along_ridge(landscape: Landscape, optimum: Optimum, chains: Sample, rng: np.random.Generator) -> Sample:
    """In place of the `chains`' sample, where it does better."""
    peak, limit = laplace(landscape, optimum), landscape.work + MOST_WORK
    if not (loose := _loose(landscape, peak.root)).any() or loose.all():
        return chains
    cramped = chains.points[:, loose].std(axis=0) < _CRAMPED * np.linalg.norm(peak.root[loose], axis=1)
    if not ((stuck := chains.effective < WANTED / 3) or cramped.any()):
        return chains
    wide = Part(0.25, peak.mean[loose], triangular(peak.root[loose]))
    mixture, batches = Mixture([wide]), list[tuple[Floats, Floats]]()
    for number in range(_TRIALS + _MOST_BATCHES):
        batches = [*batches[: len(batches) * (number > _TRIALS)], _batch(landscape, peak, loose, mixture, rng)]
        points, logs = map(np.concatenate, zip(*batches, strict=True))
        if not np.isfinite(logs).any():
            return chains
        weights = softmax(logs)
        effective = float(1 / (weights @ weights))
        log_evidence = float(logsumexp(logs) - np.log(len(logs)))
        lead, doubt = log_evidence - chains.log_evidence - _MISSED, effective**-0.5
        in_the_end = effective * _MOST_BATCHES / len(batches)
        promising = (lead + doubt > 0 and in_the_end > WANTED / 10) or (stuck and in_the_end > chains.effective)
        if number >= _TRIALS and not promising:
            return chains
        if effective >= WANTED or landscape.work > limit:
            break
        if number < _TRIALS:
            mixture = Mixture([wide, *parts_of(rng.choice(points[:, loose], _BATCH, p=weights), 1.0, wide, rng)])
    better = lead > doubt or effective > chains.effective
    return Sample(rng.choice(points, _KEPT, p=weights), np.ones(1), effective, log_evidence) if better else chains
