"""A sample of the posterior where its normal approximation fails, by many Metropolis-Hastings chains side by side.

Three moves take turns. A draw from a mixture that was fitted to the last stage also leaps between optima. A step in the
shape of the nearest part of that mixture follows bends. A step of one unknown alone crosses plateaus. Where there
is a thin, curved ridge, a move along it takes the second's place.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from tvpfit.arrays import Flags, Floats, Ints
from tvpfit.compiled import LANES
from tvpfit.inference.exact import ExactPosterior
from tvpfit.inference.fit import JointFit
from tvpfit.inference.proposal import Proposal, StudentT, parts_for, triangular
from tvpfit.inference.ridge import Ridge

# The normal approximation stands if it is within this total variation of the posterior: a shift by a sixth of an sd.
_MOST_VARIATION = 0.065
# For curves alone, or where a sample of the usual size would take seconds, it stands up to this: two thirds of an sd.
_PLAIN_VARIATION = 0.25
_USUAL_DRAWS = 30_000
# On longer records than these no sample is affordable, and the check alone would take longer than the fit.
_MOST_ROWS = 50_000
_MOST_ROWS_BESIDE_CURVES = 4_000
# Each draw of that check reaches this many times further along one axis, to find a plateau beside the peak.
_FURTHER = 3.0

_CHAINS = 2 * LANES
# With so many independent draws, the ends of a 95 % interval are good to a sixteenth of an sd.
_WANTED = 2_000
# The first stage's moves, and how much longer each further stage is. The first three only warm the chains up.
_FIRST_STAGE = 8
_GROWTH = 1.4
_LEAST_STAGES = 5
# Sampling ends regardless past this much work, some ten seconds, or this many moves of each chain.
_MOST_WORK = 1e7
_MOST_MOVES = 1_200
# Beside curves it gets less, since such a job is expected to take about a second.
_QUICK_WORK = 2.5e6
# Moves along a ridge are dear, and are made only if the work allows for this many.
_LEAST_RIDGE_MOVES = 25
# Chains that are worth fewer draws than this, when a stage has as many moves, will not get far in more.
_STUCK = 100
_MOST_FITTED = 6_000
# Every optimum keeps this share of the proposals, so that a light one is weighed and not lost.
_LEAST_SHARE = 0.05


class Sample(NamedTuple):
    points: list[Floats]  # by run: unknowns × draws, in random order
    weights: Floats  # of the optima
    effective_size: float  # the number of independent draws that it is worth, for the worst unknown
    log_evidence: float


def is_worth_sampling(posterior: ExactPosterior, optima: Sequence[JointFit]) -> bool:
    """The interval of a constant shows a slight skew. The band of a curve, which sums many unknowns, hardly does."""
    has_curves = any(each.curves for each in posterior.hypotheses)
    rows = sum(len(each.record.times) for each in posterior.hypotheses)
    if rows > (_MOST_ROWS_BESIDE_CURVES if has_curves else _MOST_ROWS):
        return False
    work_before = posterior.progress.work
    variation = max(_total_variation(posterior, fit) for fit in optima)
    work_of_a_draw = (posterior.progress.work - work_before) / (LANES * len(optima))
    is_quick = work_of_a_draw * _USUAL_DRAWS < _QUICK_WORK
    has_constants = any(each.free_constants for each in posterior.hypotheses)
    if is_quick and has_constants:
        return len(optima) > 1 or variation > _MOST_VARIATION
    return variation > _PLAIN_VARIATION and (is_quick or not has_curves)


def _total_variation(posterior: ExactPosterior, fit: JointFit) -> float:
    """Between the posterior and its normal approximation, by importance sampling.

    The noise levels are held, since the bands allow for their doubt in their own way.
    """
    size = posterior.coordinates.size
    mean, factor = posterior.normal_approximation(fit)
    directions, sds, _ = np.linalg.svd(factor[:size], full_matrices=False)
    half = LANES // 2
    normal = np.random.default_rng(0).standard_normal((half, size))
    normal[np.arange(half), np.arange(half) % size] *= _FURTHER
    normal = np.vstack([normal, -normal])
    positions = np.tile(mean, (LANES, 1))
    positions[:, :size] += normal @ (directions * sds).T

    # The log weights that the draws have under the approximation, and those that they have under the posterior.
    of_normal = -logsumexp(normal**2 * (1 - _FURTHER**-2) / 2, axis=1)
    of_posterior = of_normal + posterior.log_density(positions) + np.vecdot(normal, normal) / 2
    return float(np.nan_to_num(np.abs(softmax(of_posterior) - softmax(of_normal)).sum() / 2, nan=1))


def sample(posterior: ExactPosterior, optima: Sequence[JointFit], rng: np.random.Generator) -> Sample:
    """Stages grow until the last two are long enough. The earlier ones only adapt the proposal."""
    progress = posterior.progress
    has_curves = any(each.curves for each in posterior.hypotheses)
    most_work = progress.work + (_QUICK_WORK if has_curves else _MOST_WORK)
    chains = _Chains(posterior, optima, rng)
    length = float(_FIRST_STAGE)
    moves_left = float(_MOST_MOVES)
    stages: list[Floats] = []
    while True:
        work_before = progress.work
        draws = np.array([chains.move(turn) for turn in range(round(length))])
        stages.append(draws)
        kept = np.concatenate(stages[-2:])
        positions = rng.permutation(kept.reshape(-1, posterior.size))
        effective_size = _effective_size(kept)
        moves_left -= length
        length *= _GROWTH
        spent = moves_left < length or progress.work + _GROWTH * (progress.work - work_before) > most_work
        stuck = effective_size < _STUCK < length
        if len(stages) >= _LEAST_STAGES and (effective_size >= _WANTED or spent or stuck):
            break
        chains.adapt(positions[:_MOST_FITTED])

    weights = np.bincount(chains.optimum_of(positions), minlength=len(optima)) / len(positions)
    log_ratios = np.concatenate(chains.log_ratios)
    log_evidence = float(logsumexp(log_ratios) - np.log(len(log_ratios)))
    return Sample(posterior.points(positions), weights, effective_size, log_evidence)


def _effective_size(draws: Floats) -> float:
    """From how far the chains' means differ. `draws` are moves × chains × unknowns."""
    draws_per_chain = draws.var(axis=(0, 1)) / (draws.mean(axis=0).var(axis=0) + 1e-300)
    # A chain that has not moved counts for nothing.
    return float(_CHAINS * np.clip(draws_per_chain.min() - 1, 1 / _CHAINS, len(draws)))


class _Chains:
    def __init__(self, posterior: ExactPosterior, optima: Sequence[JointFit], rng: np.random.Generator) -> None:
        self.posterior = posterior
        self.rng = rng
        normals = [posterior.normal_approximation(each) for each in optima]
        self.laplace = Proposal([StudentT(1.0, mean, triangular(factor)) for mean, factor in normals])
        self.proposal = self.laplace
        self.optima_of_parts = np.arange(len(optima))
        # Of the independent proposals since the last adaptation: posterior over proposal, which estimates the evidence.
        self.log_ratios: list[Floats] = []

        homes = np.arange(_CHAINS) * len(optima) // _CHAINS
        self.positions = np.array([mean for mean, _ in normals])[homes]
        work_before = posterior.progress.work
        self.log_densities = posterior.log_density(self.positions)
        work_of_a_move = posterior.progress.work - work_before
        self.ridge = Ridge.through(posterior, *normals[0])
        if self.ridge and self.ridge.evaluations * work_of_a_move * _LEAST_RIDGE_MOVES > _MOST_WORK:
            self.ridge = None
        # Off a curved ridge the normal approximation's draws are hopeless, so they are drawn in until they are not.
        steps = self.laplace.normal_steps(homes, rng)
        thresholds = self.log_densities - posterior.size - 3
        waiting = np.ones(_CHAINS, dtype=bool)
        for share in 4.0 ** -np.arange(6):
            trials = np.where(waiting[:, None], self.positions + share * steps, np.nan)
            waiting &= ~self._accept(trials, posterior.log_density(trials), thresholds)

    def _accept(self, trials: Floats, log_densities: Floats, thresholds: Floats) -> Flags:
        accepted = log_densities > thresholds
        self.positions = np.where(accepted[:, None], trials, self.positions)
        self.log_densities = np.where(accepted, log_densities, self.log_densities)
        return np.asarray(accepted)

    def move(self, turn: int) -> Floats:
        """Each kind of move gives its trials, and the log ratio of the chances of proposing the move back and forth."""
        local = partial(self.ridge.move, self.positions, self.rng) if self.ridge else self._local
        kinds = (self._independent, local, self._independent, self._single)
        trials, log_reverse_odds = kinds[turn % len(kinds)]()
        log_densities = self.posterior.log_density(trials)
        if turn % 2 == 0:
            self.log_ratios.append(log_densities - self.proposal.log_density(trials))
        self._accept(trials, log_densities, self.log_densities - log_reverse_odds - self.rng.exponential(size=_CHAINS))
        return self.positions

    def _independent(self) -> tuple[Floats, Floats]:
        trials = self.proposal.draw(_CHAINS, self.rng)
        return trials, self.proposal.log_density(self.positions) - self.proposal.log_density(trials)

    def _local(self) -> tuple[Floats, Floats]:
        """The part whose shape is taken is drawn by how near it is, with the Gumbel-max trick."""
        here = self.proposal.log_parts(self.positions)
        chosen = (here + self.rng.gumbel(size=here.shape)).argmax(axis=0)
        lengths = 10 ** self.rng.uniform(-0.7, 0.4, (_CHAINS, 1)) / np.sqrt(self.posterior.size)
        trials = self.positions + lengths * self.proposal.normal_steps(chosen, self.rng)
        there = self.proposal.log_parts(trials)
        log_odds = (there - logsumexp(there, axis=0)) - (here - logsumexp(here, axis=0))
        return trials, log_odds[chosen, np.arange(_CHAINS)]

    def _single(self) -> tuple[Floats, Floats]:
        """By up to one sd of the prior."""
        trials = self.positions.copy()
        which = self.rng.integers(self.posterior.size, size=_CHAINS)
        lengths = 10 ** self.rng.uniform(-2, 0, _CHAINS)
        trials[np.arange(_CHAINS), which] += lengths * self.rng.standard_normal(_CHAINS)
        return trials, np.zeros(_CHAINS)

    def optimum_of(self, positions: Floats) -> Ints:
        return np.asarray(self.optima_of_parts[self.proposal.log_parts(positions).argmax(axis=0)])

    def adapt(self, positions: Floats) -> None:
        optima = self.optimum_of(positions)
        parts = []
        for optimum, fallback in enumerate(self.laplace.parts):
            own = positions[optima == optimum]
            parts.append(parts_for(own, len(own) / len(positions) + _LEAST_SHARE, fallback, self.rng))
        self.proposal = Proposal([part for own in parts for part in own])
        self.optima_of_parts = np.repeat(np.arange(len(parts)), [len(own) for own in parts])
        self.log_ratios = []
