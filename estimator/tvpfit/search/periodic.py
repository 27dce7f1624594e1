"""The periodic forms worth trying: each likely period, with few tones or a whole spectrum, and with a trend or not."""

import math
from dataclasses import replace

import numpy as np
from scipy.signal import correlate, find_peaks

from tvpfit.basis.fourier import Fourier
from tvpfit.basis.walk import Walk
from tvpfit.problem.forms import may_shrink, walk_of
from tvpfit.problem.priors import Curve, scalar
from tvpfit.refine.anneal import DECISIVE, may_drift, with_drift
from tvpfit.refine.local import LocalPosterior
from tvpfit.search.periodogram import Periodogram
from tvpfit.search.periods import certain_harmonics, fundamental_of, is_multiple, period_of, same_period
from tvpfit.search.surrogate import Surrogate
from tvpfit.search.walks import walk_in
from tvpfit.spec.parts import Between, Varying

# Harmonics to start from, and the most among which shrinkage chooses one by one.
HARMONICS, _MOST_SHRUNK = 12, 48
_MOST_PERIODS = 4
# In log evidence. A ripple on a walk is what a peak of the noise looks like, so unasked it has to earn this too.
_TREND_COST = 3.0
# Where nobody said that the curve is periodic, a lag is tried only if the walk is at least this like itself after it.
_ALIKE = 0.5


class PeriodicSearch:
    """`walk` is the best even walk, which shows what the data can resolve."""

    def __init__(self, surrogate: Surrogate, walk: LocalPosterior, spec: Varying, anchored: bool) -> None:
        self.surrogate, self.walk, self.spec, self.anchored = surrogate, walk, spec, anchored
        self.index, self.record = surrogate.index, surrogate.record
        self.asked = spec.period is not None or bool(spec.trend)
        # Unless the user says that it is periodic, a curve has to repeat in full to count as such.
        shortest, longest = min(2.5 * self.record.spacing, self.record.span / 4), self.record.span / (2 - self.asked)
        self.allowed = spec.period if isinstance(spec.period, Between) else Between(low=shortest, high=longest)

    def fits(self) -> list[LocalPosterior]:
        known = self.spec.period if isinstance(self.spec.period, float) else None
        regression = self.surrogate.regression(self.surrogate.posed(self.walk.problem.curves[self.index]))
        if regression is None:
            return []
        lines = Periodogram(regression, self.index, max(0.5 / self.record.spacing, 1 / self.allowed.low))
        del regression
        fits, tried = self._dense(lines, known) if self.spec.terms is None else [], list[float]()
        if fits and self._needs_them_all(fits[0]):
            return fits
        waiting = [known] if known else self._periods(lines)
        while waiting:
            if self._among(period := waiting.pop(0), tried):
                continue
            tried.append(period)
            found = self._at(period, lines.comb_at(lines.sparse, period).harmonics)
            if found and (shorter := fundamental_of(found[0], self.index, self.allowed.low)):
                waiting.insert(0, shorter)
                found = [replace(fit, log_evidence=-math.inf) for fit in found[:1]]
            elif found and found[0].log_evidence < self.surrogate.to_beat and len(tried) > self.asked:
                # The periods come in order of promise.
                waiting = []
            elif found and not known and (found[0].problem.is_stochastic or found[0].poor):
                found += self._multiples(found[0], tried)
            fits += found
            self.surrogate.to_beat = max([self.surrogate.to_beat] + [fit.log_evidence - DECISIVE for fit in found])
        return fits

    def _multiples(self, fit: LocalPosterior, tried: list[float]) -> list[LocalPosterior]:
        """Where a wave leaves something slow, it may be a harmonic of a longer one that leaves nothing."""
        period, terms = period_of(fit, self.index) or math.inf, self.spec.terms
        for longer in (period * times for times in range(2, HARMONICS // 2 + 1)):
            if longer < self.allowed.high and not self._among(longer, tried):
                curve = self._curve(longer, terms or min(HARMONICS, self._most_harmonics(longer)), shrink=True)
                if (plain := self._fit(curve, longer)) and not plain.poor and plain.log_evidence > fit.log_evidence:
                    tried.append(longer)
                    return self._at(period_of(plain, self.index) or longer, 0)
        return []

    def _needs_them_all(self, dense: LocalPosterior) -> bool:
        """Whether a wave of many harmonics wins, and no wave of few could do as well."""
        top = max(certain_harmonics(dense, self.index), default=0)
        wins = dense.log_evidence > self.walk.log_evidence + DECISIVE
        return wins and top > _MOST_SHRUNK and not fundamental_of(dense, self.index, self.allowed.low)

    def _among(self, period: float, others: list[float], span: float | None = None) -> bool:
        return any(same_period(period, other, span or self.record.span) for other in others)

    def _periods(self, lines: Periodogram) -> list[float]:
        low, high, terms, span = self.allowed.low, self.allowed.high, self.spec.terms, self.record.span
        counts = sorted({min(count, terms or count) for count in (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48)})
        # Each further harmonic makes more periods distinct, and so each of them less likely.
        combs = lines.combs(lines.sparse, low, high, counts)
        combs.sort(key=lambda comb: math.log(comb.harmonics) - comb.log_odds)
        chance = max(math.log(span / low), combs[0].log_odds / 2 if combs else 0) - 1
        clear = [comb.period for comb in combs if comb.log_odds > chance][: 8 * _MOST_PERIODS]
        # A multiple of a better period has the same lines, and nothing more.
        likely = self._repeats() + [p for i, p in enumerate(clear) if not any(is_multiple(p, q) for q in clear[:i])]
        if self.asked:
            # With less than two cycles in the record nothing repeats, and no line stands out.
            likely += [comb.period for comb in combs[:8]] + [math.sqrt(low * high)]
        periods: list[float] = []
        for period in likely:
            periods += [period] * (not self._among(period, periods, span / 4))
        return periods[:_MOST_PERIODS]

    def _repeats(self) -> list[float]:
        """The lag after which the walk best repeats itself, and the shortest that does nearly as well.

        A strong tone of few cycles makes the walk rough enough to hide its line, but it shows here.
        """
        times = np.linspace(0, self.record.span, 4 * len(self.record.times) + 200)
        course = self.walk.course(self.index, times)
        course -= course.mean()
        products, squares = correlate(course, course)[len(course) - 1 :], np.cumsum(course**2)
        likeness = 2 * products / (squares[::-1] + np.cumsum(course[::-1] ** 2)[::-1] + 1e-300)
        peaks = find_peaks(likeness, height=0 if self.asked else _ALIKE)[0]
        lags = times[peaks]
        peaks = peaks[(lags > self.allowed.low) & (lags < min(self.allowed.high, 0.75 * self.record.span))]
        if not len(peaks):
            return []
        best = likeness[peaks].max()
        return [float(times[peaks[likeness[peaks] >= share * best][0]]) for share in (0.97, 0.8)]

    def _most_harmonics(self, period: float) -> int:
        """As many as the sampling resolves; a few even so, since uneven rows can reveal more."""
        return int(max(min(period / self.record.spacing / 2.2, len(self.record.times) / 4), 3))

    def _curve(self, period: float, terms: int, shrink: bool) -> Curve:
        """The period may move by half a cycle over the record; the odds against that window are charged to it."""
        curve, allowed = self.surrogate.curve, self.allowed
        if isinstance(self.spec.period, float):
            return curve.on(Fourier(terms, period=period, anchored=self.anchored), shrink=shrink)
        reach = 1 + min(0.5 * period / self.record.span, 0.3)
        window = Between(low=max(period / reach, allowed.low), high=min(period * reach, allowed.high))
        cost = math.log(math.log(allowed.high / allowed.low) / math.log(window.high / window.low))
        shape = scalar(f"{curve.name}.period", window, positive=False, bounded=True)
        return curve.on(Fourier(terms, anchored=self.anchored), (shape,), shrink=shrink, search_cost=cost)

    def _fit(self, curve: Curve, period: float, like: LocalPosterior | None = None) -> LocalPosterior | None:
        problem = self.surrogate.posed(curve)
        if like:
            problem = replace(problem, noise=like.problem.noise)
        if not curve.shape:
            return self.surrogate.refit(problem)
        window = curve.shape[0]
        inside = np.clip([period], window.low + 0.02 * window.width, window.low + 0.98 * window.width)
        return self.surrogate.refit(problem, inside)

    def _trend(self) -> Walk:
        walk = walk_of(self.spec if self.spec.trend else Varying(), self.surrogate.curve.level, self.record)
        return replace(walk, sd=walk.sd / 2, timescale=self.record.span / 2) if walk.open else walk

    def _at(self, period: float, seen: int) -> list[LocalPosterior]:
        """The forms with this period, the best first."""
        spec = self.spec
        most = min(self._most_harmonics(period), _MOST_SHRUNK)
        terms = min(max(HARMONICS, math.ceil(1.3 * seen)), most) if spec.terms is None else spec.terms
        curve = self._curve(period, terms, spec.terms is None or may_shrink(spec))
        curve = replace(curve, walk=self._trend() if spec.trend else None, sparse=False)
        if (plain := self._fit(curve, period)) is None:
            return []
        fits = [plain]
        if any(verdict.drifts for verdict in plain.verdicts):
            slow = [replace(plain, problem=with_drift(plain))] if may_drift(plain) and not spec.trend else []
            fits += filter(None, [self._fit(curve, period, like) for like in slow])
            if not self.asked and spec.trend is None and not self.anchored:
                both = replace(curve, walk=self._trend(), search_cost=curve.search_cost + _TREND_COST)
                fits += filter(None, [self._fit(both, period)])
        if spec.terms is None:
            # More harmonics are tried only where the period has gained on the walk.
            best = max(fits, key=lambda fit: fit.log_evidence)
            grows = self.asked or best.log_evidence > self.walk.log_evidence or plain is best
            fits = [self._grown(fit, most) if grows and (fit is best or fit is plain) else fit for fit in fits]
        for fit in [fit for fit in fits if curve.shrink and fit.log_evidence > self.surrogate.to_beat - DECISIVE]:
            tones = replace(fit.problem.curves[self.index], sparse=True)
            fits += filter(None, [self._fit(tones, period_of(fit, self.index) or period, fit)])
        return sorted(fits, key=lambda fit: -fit.log_evidence)

    def _grown(self, fit: LocalPosterior, most: int) -> LocalPosterior:
        """Double the harmonics while the curve uses nearly all that it has."""
        while (curve := fit.problem.curves[self.index]).basis.terms < most:
            if max(certain_harmonics(fit, self.index), default=0) <= 0.6 * curve.basis.terms:
                break
            assert isinstance(curve.basis, Fourier)
            larger = replace(curve, basis=replace(curve.basis, terms=min(2 * curve.basis.terms, most)), shrunk=None)
            grown = self._fit(larger, period_of(fit, self.index) or 0.0, fit)
            if grown is None or grown.log_evidence < fit.log_evidence + 1:
                break
            fit = grown
        return fit

    def _dense(self, lines: Periodogram, known: float | None) -> list[LocalPosterior]:
        """A wave with more harmonics than shrinkage can weigh one by one. The walk's spectrum is their prior."""
        counts = [2**power for power in range(5, 20) if 2**power < len(self.record.times) / 2]
        found = [] if known else lines.combs(lines.dense, self.allowed.low, self.allowed.high, counts)
        if not (known or found):
            return []
        comb = lines.comb_at(lines.dense, known or found[0].period)
        if comb.harmonics < _MOST_SHRUNK / 2 or comb.log_odds < math.log(len(self.record.times) * comb.harmonics):
            return []
        terms = min(math.ceil(1.1 * comb.harmonics), self._most_harmonics(comb.period))
        if terms > (most := self.surrogate.most_columns(self.asked) // 2):
            if not self.asked:
                return []
            self.surrogate.limits.append(f"{most} harmonics")
            terms = most
        curve = self._curve(comb.period, terms, shrink=False)
        assert isinstance(curve.basis, Fourier)
        powers = walk_in(self.walk, self.index).spectrum(
            2 * np.pi / comb.period * np.arange(1, terms + 1, dtype=np.float64)
        )
        shrunk = curve.basis.root_of(np.sqrt(2 * powers / comb.period))
        curve = replace(curve, shrunk=shrunk, walk=self._trend() if self.spec.trend else None)
        return list(filter(None, [self._fit(curve, comb.period)]))
