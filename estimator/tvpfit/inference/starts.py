"""Every optimum that wide priors allow, from many starts.

The starts climb at the hyperparameters of the best fit so far, with the constants among the inner unknowns. That is
cheap, and it serves with or without curves. Only the distinct ends are then fitted in full.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from tvpfit.arrays import Floats
from tvpfit.inference.coordinates import Part
from tvpfit.inference.fit import JointFit
from tvpfit.inference.iterated_smoother import present_trajectory, relinearised
from tvpfit.inference.linearise import Effort, Trajectory
from tvpfit.inference.mode import LogPosterior, posterior_mode
from tvpfit.inference.refine import refine
from tvpfit.inference.regression import regression_at
from tvpfit.odds import MARGIN
from tvpfit.problem.hypothesis import Hypothesis
from tvpfit.problem.priors import Scalar, decades
from tvpfit.progress import Progress
from tvpfit.solve.ensemble import BOUNDED

# A prior is wide if it spans this many decades.
_WIDE = 1.0
# Two ends are different optima if some constant or initial state differs by this many of its sds.
_APART = 4.0
_MOST_OPTIMA = 8
_MOST_SEARCHES = 4

# With this many starts, an optimum that draws a quarter of them is missed once in a hundred searches.
_LEAST_STARTS = 16
# A search ends when this many starts for each varied unknown have brought nothing new; half as many, if the best has
# been reached `_OFTEN` times.
_STARTS_PER_UNKNOWN = 12
_OFTEN = 4
# It also ends when so many starts, and a third of all, have ended within the margin of the best.
_ENOUGH_GOOD_ENDS = 10
# Many different ends show a rugged posterior. Each asks for three more starts, up to so many.
_MOST_FOR_RUGGEDNESS = 36
# Ends whose log posteriors differ by less than this are taken to be at the same height.
_SAME_HEIGHT = 0.3
# A search is cut short past this much work: two minutes or so, and a few seconds where every step needs a smoother.
_MOST_WORK = 1e8
_MOST_WORK_WITH_RANDOM_STATES = 2e6

# A start is given up if this many times its gain over the last few trials would not bring it near the best.
_WINDOW = 8
_PATIENCE = 15
# Enough to tell optima apart. A motion that needs more steps for each row is faster than the data could show.
_ROUGH_TOLERANCE = 1e-5
_STEPS_PER_ROW = 50
# No start lies further out in a normal prior than this many sds.
_REACH = 2.5
# An interval that ends at 0 is searched down to this share of its width.
_FINEST = 1e-6
# The runs of a population are alike, so a few of them have the optima that all have. The search takes at least so many,
# and enough for this many readings for each unknown that it varies.
_LEAST_OF_POPULATION = 8
_READINGS_PER_UNKNOWN = 15


class Optima(NamedTuple):
    fits: list[JointFit]  # the best first
    cut_short: bool = False


class _End(NamedTuple):
    """Where a start ended."""

    value: float
    trajectories: list[Trajectory]
    scalars: Floats  # the initial states and constants of all runs
    sds: Floats


def has_wide_priors(hypotheses: Sequence[Hypothesis]) -> bool:
    return any(decades(each.run.constants[name]) >= _WIDE for each in hypotheses for name in _searched_constants(each))


def _searched_constants(hypothesis: Hypothesis) -> list[str]:
    """A run's own value of a constant with a spread is not among them: it starts at the typical value."""
    return [name for name in hypothesis.free_constants if name not in hypothesis.run.population]


def find_optima(first: JointFit | None, hypotheses: Sequence[Hypothesis], progress: Progress) -> Optima:
    """`first` is the fit from the centre of the priors, if that could be followed; else `hypotheses` are searched."""
    fits = [first] if first else []
    cut_short = False
    for _ in range(_MOST_SEARCHES):
        guide = fits[0] if fits else None
        search = _Search(
            guide.hypotheses if guide else list(hypotheses),
            guide.trajectories if guide else [Trajectory(each.unknowns.centre) for each in hypotheses],
            progress,
        )
        ends = search.run()
        cut_short |= search.is_out_of_work()
        for end in ends:
            # By the end's own sds alone: those of a fit that rests on a saddle are wide enough to hold anything.
            if not any(fit.converged and _are_close(end.scalars, end.sds, _scalars_of(fit)[0], 0) for fit in fits):
                fits += filter(None, [refine(search.hypotheses, end.trajectories, progress, expected=-math.inf)])
        fits = distinct(fits)
        if not fits or not _hid_detail(search.hypotheses, fits[0].hypotheses):
            break
    # The range of a typical value is no bound to the fit, but it does say which optimum is meant.
    inside = [fit for fit in fits if not any(each.hypothesis.unknowns.outside_ranges(each.values) for each in fit.runs)]
    return Optima(inside or fits, cut_short)


def distinct(fits: Sequence[JointFit]) -> list[JointFit]:
    """Those within the margin of the best that are different optima, the best first."""
    kept: list[JointFit] = []
    for fit in sorted(fits, key=lambda each: -each.log_evidence):
        if kept and (fit.log_evidence < kept[0].log_evidence - MARGIN or not fit.converged):
            continue
        if not any(_same_place(*_scalars_of(fit), other) for other in kept):
            kept.append(fit)
    return kept[:_MOST_OPTIMA]


def _scalars_of(fit: JointFit) -> tuple[Floats, Floats]:
    """The initial states and constants of all runs, and their sds."""
    stops = [each.hypothesis.unknowns.constants.stop for each in fit.runs]
    means = np.concatenate([each.mean[:stop] for each, stop in zip(fit.runs, stops, strict=True)])
    return means, np.concatenate([each.sds[:stop] for each, stop in zip(fit.runs, stops, strict=True)])


def _same_place(scalars: Floats, sds: Floats, fit: JointFit) -> bool:
    return _are_close(scalars, sds, *_scalars_of(fit))


def _are_close(one: Floats, one_sds: Floats, other: Floats, other_sds: Floats | float) -> bool:
    return bool((np.abs(one - other) <= _APART * np.hypot(one_sds, other_sds)).all())


def _hid_detail(used: Sequence[Hypothesis], found: Sequence[Hypothesis]) -> bool:
    """Whether a search was made with far more noise than its best end needs. It may then have missed a better one."""
    return any((new.noise.sd < old.noise.sd / 2).any() for old, new in zip(used, found, strict=True))


@dataclass
class _Search:
    hypotheses: list[Hypothesis]
    guide: list[Trajectory]  # every start takes its curves and its states from here
    progress: Progress
    ends: list[_End] = field(default_factory=list)  # the distinct good ones, the best first
    values: list[float] = field(default_factory=list)  # of all starts in turn
    last_news: int = 0

    def __post_init__(self) -> None:
        self._first_work = self.progress.work
        # By run: each varied unknown's place in the point, and its number among all that are varied.
        self._varied: list[dict[int, int]] = []
        numbers: dict[tuple[str, str], int] = {}
        self._priors: list[Scalar] = []
        for hypothesis in self.hypotheses:
            self._varied.append({})
            unknowns = hypothesis.unknowns
            for place in _places_to_vary(hypothesis):
                key = ("" if unknowns.shared[place] else f"run {hypothesis.run.name}", unknowns.names[place])
                if key not in numbers:
                    numbers[key] = len(numbers)
                    self._priors.append(unknowns.scalars[place])
                self._varied[-1][place] = numbers[key]
            for place, typical in unknowns.ties.items():
                if typical in self._varied[-1]:
                    self._varied[-1][place] = self._varied[-1][typical]

    def run(self) -> list[_End]:
        """The starts are the same for every seed."""
        self._climb([each.point for each in self.guide])
        some = self._standing_for_all()
        for start in self._starts() if some is None else self._ends_of(some):
            if not self._may_find_more() or self.is_out_of_work():
                break
            self._climb(start)
        return self.ends

    def _standing_for_all(self) -> list[int] | None:
        """The runs on which to search, if not on all."""
        count = len(self.hypotheses)
        if not all(each.run.population for each in self.hypotheses):
            return None
        readings_each = sum(each.record.counts.sum() for each in self.hypotheses) / count
        varied_each = len(set(self._varied[0].values()))
        wanted = max(_LEAST_OF_POPULATION, math.ceil(_READINGS_PER_UNKNOWN * varied_each / readings_each))
        if wanted >= count:
            return None
        # At random, as the runs may be sorted by their treatment, or take turns in it.
        return sorted(np.random.default_rng(0).choice(count, wanted, replace=False).tolist())

    def _ends_of(self, some: list[int]) -> Iterator[list[Floats]]:
        """Starts for all runs, from the shared constants at which a search on some of them ended."""
        search = _Search([self.hypotheses[run] for run in some], [self.guide[run] for run in some], self.progress)
        for end in search.run():
            found: dict[int, float] = {}
            for run, trajectory in zip(some, end.trajectories, strict=True):
                shared = self.hypotheses[run].unknowns.shared
                found |= {
                    number: trajectory.point[place] for place, number in self._varied[run].items() if shared[place]
                }
            yield self._with_values(self.guide, found)

    def _with_values(self, origins: Sequence[Trajectory], values: Mapping[int, float]) -> list[Floats]:
        """The runs' points, with other values for some of the varied unknowns, which are given by their numbers."""
        points = [each.point.copy() for each in origins]
        for point, varied in zip(points, self._varied, strict=True):
            for place, number in varied.items():
                point[place] = values.get(number, point[place])
        return points

    def is_out_of_work(self) -> bool:
        random = any(each.has_random_states for each in self.hypotheses)
        return self.progress.work - self._first_work > (_MOST_WORK_WITH_RANDOM_STATES if random else _MOST_WORK)

    def _may_find_more(self) -> bool:
        starts = len(self.values)
        if starts <= _LEAST_STARTS:
            return True
        # Boender and Rinnooy Kan (1987): after w different ends in n starts, w (n − 1)/(n − w − 2) are expected.
        heights = np.sort([value for value in self.values if math.isfinite(value)])
        different = 1 + int((np.diff(heights) > _SAME_HEIGHT).sum())
        climbed = len(heights)
        if climbed > different + 2 and different * (climbed - 1) / (climbed - different - 2) < different + 0.5:
            return False
        best = max(self.values)
        good_ends = sum(value > best - MARGIN for value in self.values)
        if good_ends >= max(_ENOUGH_GOOD_ENDS, starts / 3):
            return False
        times_best_was_reached = sum(value > best - _SAME_HEIGHT for value in self.values)
        patience = _STARTS_PER_UNKNOWN * len(self._priors)
        if times_best_was_reached >= _OFTEN:
            patience //= 2
        patience = max(patience, min(3 * different, _MOST_FOR_RUGGEDNESS))
        return starts - self.last_news < max(patience, self.last_news)

    def _starts(self) -> Iterator[list[Floats]]:
        """Later on, every third start is a good end with a few unknowns drawn anew.

        An unknown that has run onto a plateau rarely comes back by itself.
        """
        rng = np.random.default_rng(0)
        for count, fresh in enumerate(_spread_over(self._priors)):
            anew = np.ones(len(fresh), dtype=bool)
            origins = self.guide
            if count > 2 * _LEAST_STARTS and count % 3 == 0 and self.ends:
                origins = self.ends[rng.integers(len(self.ends))].trajectories
                anew = rng.random(len(fresh)) < rng.uniform(0.1, 0.5)
                anew[rng.integers(len(fresh))] = True
            yield self._with_values(origins, {number: fresh[number] for number in np.flatnonzero(anew).tolist()})

    def _climb(self, points: Sequence[Floats]) -> None:
        regressions = []
        for hypothesis, guide, point in zip(self.hypotheses, self.guide, points, strict=True):
            most_steps = 4_000 + _STEPS_PER_ROW * len(hypothesis.record.times)
            effort = Effort(least_tolerance=_ROUGH_TOLERANCE, most_steps=most_steps)
            regression = regression_at(hypothesis, guide._replace(point=point), self.progress, effort)
            if regression and hypothesis.has_random_states:
                regression = relinearised(regression, point, most_passes=4)
            if regression is None:
                self.values.append(-math.inf)
                return
            regressions.append(regression)
        start = LogPosterior.at(regressions, Part.ALL)
        mode, _ = posterior_mode(start, tolerance=0.01, most_trials=150, is_hopeless=self._is_hopeless)
        self.values.append(mode.value)
        self._note(mode)

    def _is_hopeless(self, values: list[float]) -> bool:
        if len(values) <= _WINDOW:
            return False
        recent_gain = values[-1] - values[-1 - _WINDOW]
        best = self.ends[0].value if self.ends else -math.inf
        return recent_gain < 0.01 or values[-1] + _PATIENCE * recent_gain < best - MARGIN

    def _note(self, mode: LogPosterior) -> None:
        """Keep an end if it is within the margin of the best, and no better end lies at the same place."""
        best = self.ends[0].value if self.ends else -math.inf
        if mode.value < best - MARGIN:
            return
        information = mode.information.factorised()
        scalars = []
        sds = []
        for run, regression in enumerate(mode.regressions):
            stop = regression.hypothesis.unknowns.constants.stop
            scalars.append(regression.point[:stop])
            sds.append(
                np.linalg.norm(mode.coordinates.factors[run][:stop] @ information.covariance_factor(run), axis=1)
            )
        trajectories = [present_trajectory(each) for each in mode.regressions]
        new = _End(mode.value, trajectories, np.concatenate(scalars), np.concatenate(sds))

        before = len(self.ends)
        kept: list[_End] = []
        for end in sorted([*self.ends, new], key=lambda each: -each.value):
            is_new_place = not any(_are_close(end.scalars, end.sds, other.scalars, other.sds) for other in kept)
            if is_new_place and end.value > max(best, new.value) - MARGIN:
                kept.append(end)
        self.ends = kept[:_MOST_OPTIMA]
        is_rival = len(self.ends) > before and new.value > best - MARGIN / 3
        if new.value > best + _SAME_HEIGHT or is_rival:
            self.last_news = len(self.values)


def _places_to_vary(hypothesis: Hypothesis) -> Iterator[int]:
    """The free constants, and the initial states that no column shows."""
    run = hypothesis.run
    for place, state in enumerate(run.initial):
        if state not in run.record.columns:
            yield place
    yield from map(hypothesis.unknowns.names.index, _searched_constants(hypothesis))


def _spread_over(priors: Sequence[Scalar]) -> Iterator[list[float]]:
    """Two Sobol sequences take turns: one is even in the priors as they are stated, and one in their logarithms."""
    sequences = {as_stated: qmc.Sobol(len(priors), rng=int(as_stated)) for as_stated in (True, False)}
    while True:
        for as_stated, sequence in sequences.items():
            for shares in sequence.random(_LEAST_STARTS // 2):
                yield [_start_at(prior, share, as_stated) for prior, share in zip(priors, shares, strict=True)]


def _start_at(prior: Scalar, share: float, as_stated: bool) -> float:
    """The working coordinate that lies this share of the way through a prior.

    Unless `as_stated`, an interval on one side of 0 is taken evenly in its logarithm, whatever its own scale.
    """
    low = prior.low
    high = prior.low + prior.width
    if prior.kind != BOUNDED or as_stated or low * high < 0:
        return prior.centre + prior.sd * float(np.clip(ndtri(share), -_REACH, _REACH))
    nearest = max(min(abs(low), abs(high)), _FINEST * prior.width * (low * high == 0))
    farthest = max(abs(low), abs(high))
    value = math.copysign(nearest * (farthest / nearest) ** share, low + high)
    return float(ndtri(np.clip((value - low) / prior.width, 1e-9, 1 - 1e-3)))
