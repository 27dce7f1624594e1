"""A sample of the true posterior, by many Metropolis chains side by side.

Moves take turns: a draw from a mixture that was fitted to the last stage, which also leaps between optima; a step in
the shape of the nearest part of that mixture; and a step of one unknown alone, which crosses plateaus.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from tvpfit.arrays import Flags, Floats, Ints
from tvpfit.explore.landscape import Landscape
from tvpfit.explore.mixture import Mixture, Part, parts_of, triangular
from tvpfit.explore.optima import Optimum

_CHAINS = 256
# With so many independent draws, the ends of a 95 % interval are good to a sixteenth of an sd.
WANTED = 2_000
_FIRST_STAGE, _GROWTH, _LEAST_STAGES = 8, 1.4, 4
# Sampling ends regardless past this much work, some ten seconds, or this many moves of each chain.
MOST_WORK, _MOST_MOVES = 1e9, 1_200
# Chains that are worth less than this, when a stage has so many moves, will not get far in more.
_STUCK, _STUCK_AT = 100, 100
_MOST_FITTED = 6_000
# Every optimum keeps this share of the proposals, so that a light one is weighed and not lost.
_LEAST_SHARE = 0.05


class Sample(NamedTuple):
    points: Floats  # in random order
    weights: Floats  # of the optima
    effective: float  # the number of independent draws that it is worth, for the worst unknown
    log_evidence: float


def laplace(landscape: Landscape, optimum: Optimum) -> Part:
    scales = landscape.coordinates.precisions**-0.5
    strengths, directions = np.linalg.eigh(optimum.information * scales * scales[:, None])
    root = scales[:, None] * directions / np.sqrt(1 + strengths.clip(0))
    return Part(1.0, optimum.point, triangular(root))


class _Chains:
    def __init__(self, landscape: Landscape, optima: list[Optimum], rng: np.random.Generator) -> None:
        self.landscape, self.rng, box = landscape, rng, landscape.coordinates
        self.laplace = Mixture([laplace(landscape, each) for each in optima])
        self.mixture, self.homes = self.laplace, np.arange(len(optima))
        chosen = np.arange(_CHAINS) * len(optima) // _CHAINS
        self.points = np.array([optima[i].ends[rng.integers(len(optima[i].ends))] for i in chosen])
        self.logs, steps = self._log_posterior(self.points), self.laplace.steps(chosen, rng)
        # Off a curved ridge the normal approximation's draws are hopeless, so they are drawn in until they are not.
        floor, waiting = self.logs - landscape.size - 3, np.ones(_CHAINS, dtype=bool)
        for share in 4.0 ** -np.arange(6):
            trials = np.where(waiting[:, None], self.points + share * steps, np.nan)
            trials = np.clip(2 * trials.clip(box.low, box.high) - trials, box.low, box.high)
            waiting &= ~self._move(trials, floor)
        self.ratios: list[Floats] = []

    def _log_posterior(self, points: Floats) -> Floats:
        logs = self.landscape.coordinates.log_prior(points)
        inside = np.isfinite(logs)
        logs[inside] += self.landscape.log_likelihoods(points[inside])
        return logs

    def _move(self, trials: Floats, floor: Floats, logs: Floats | None = None) -> Flags:
        taken = (logs := self._log_posterior(trials) if logs is None else logs) > floor
        self.points, self.logs = np.where(taken[:, None], trials, self.points), np.where(taken, logs, self.logs)
        return np.asarray(taken)

    def step(self, turn: int) -> Floats:
        rng, mixture, size = self.rng, self.mixture, self.landscape.size
        floor, rows = self.logs - rng.exponential(size=_CHAINS), np.arange(_CHAINS)
        if turn % 2 == 0:
            trials = rng.permutation(mixture.draw(_CHAINS, rng))
            logs, proposed = self._log_posterior(trials), mixture.log_density(trials)
            self.ratios.append(logs - proposed)
            self._move(trials, floor + proposed - mixture.log_density(self.points), logs)
        elif turn % 4 == 1:
            here = mixture.log_parts(self.points)
            chosen = (here + rng.gumbel(size=here.shape)).argmax(axis=0)
            trials = self.points + mixture.steps(chosen, rng) * 10 ** rng.uniform(-0.7, 0.4, (_CHAINS, 1)) / size**0.5
            odds = [(each - logsumexp(each, axis=0))[chosen, rows] for each in (here, mixture.log_parts(trials))]
            self._move(trials, floor + odds[0] - odds[1])
        else:
            trials, which = self.points.copy(), rng.integers(size, size=_CHAINS)
            reach = self.landscape.coordinates.precisions[which] ** -0.5 * 10 ** rng.uniform(-2, 0, _CHAINS)
            trials[rows, which] += reach * rng.standard_normal(_CHAINS)
            self._move(trials, floor)
        return self.points

    def optimum_of(self, points: Floats) -> Ints:
        return np.asarray(self.homes[self.mixture.log_parts(points).argmax(axis=0)])

    def adapt(self, points: Floats) -> None:
        labels, parts, self.ratios = self.optimum_of(points), [], []
        for label, fallback in enumerate(self.laplace.parts):
            parts.append(parts_of(points[labels == label], np.mean(labels == label) + _LEAST_SHARE, fallback, self.rng))
        self.mixture = Mixture([part for own in parts for part in own])
        self.homes = np.repeat(np.arange(len(parts)), list(map(len, parts)))


def _effective(draws: Floats) -> float:
    """From how far the chains' means differ. Chains that have not moved count for nothing."""
    worth = draws.var(axis=(0, 1)) / (draws.mean(axis=0).var(axis=0) + 1e-300)
    return float(_CHAINS * np.clip(worth.min() - 1, 1 / _CHAINS, len(draws)))


def sample(landscape: Landscape, optima: list[Optimum], rng: np.random.Generator) -> Sample:
    """Stages grow until one is long enough. The earlier ones only warm the chains up."""
    chains, length, stages = _Chains(landscape, optima, rng), float(_FIRST_STAGE), 0
    left, limit = float(_MOST_MOVES), landscape.work + MOST_WORK
    while True:
        before = landscape.work
        draws = np.array([chains.step(turn) for turn in range(round(length))])
        points, effective = rng.permutation(draws.reshape(-1, landscape.size)), _effective(draws)
        left, length, stages = left - length, length * _GROWTH, stages + 1
        spent = left < length or landscape.work + _GROWTH * (landscape.work - before) > limit
        if stages >= _LEAST_STAGES and (effective >= WANTED or spent or (length > _STUCK_AT and effective < _STUCK)):
            break
        chains.adapt(points[:_MOST_FITTED])
    weights, ratios = np.bincount(chains.optimum_of(points), minlength=len(optima)), np.concatenate(chains.ratios)
    return Sample(points, weights / len(points), effective, float(logsumexp(ratios) - np.log(len(ratios))))
