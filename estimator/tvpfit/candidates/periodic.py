"""The periodic forms worth trying: each likely period, with few tones or a whole spectrum, and with a trend or not."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.signal import correlate, find_peaks

from tvpfit import odds
from tvpfit.basis.fourier import Fourier
from tvpfit.basis.matern import Matern
from tvpfit.candidates.drift import shows_drift, with_drift_guess
from tvpfit.candidates.periodogram import Periodogram
from tvpfit.candidates.rival import Rival, best_first, is_multiple, same_period
from tvpfit.candidates.screen import Screen
from tvpfit.inference.freedom import Freedom
from tvpfit.problem.curve import Curve, Form
from tvpfit.problem.forms import may_shrink, process_of
from tvpfit.problem.hypothesis import NoiseLevels
from tvpfit.problem.priors import scalar
from tvpfit.spec.parts import Between, Varying

# Harmonics to start from, and the most among which shrinkage chooses one by one.
_HARMONICS = 12
_MOST_SHRUNK = 48
_COMB_SIZES = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48)
_MOST_PERIODS = 4
# Where nobody said that the curve is periodic, a lag is tried only if the curve is at least this like itself after it.
_ALIKE = 0.5
# A period needs this many rows. Two is the Nyquist limit, at which a sine cannot be told from nothing.
_ROWS_PER_PERIOD = 2.5


class PeriodicSearch:
    """`process` is the best stationary Gaussian process, which shows what the data can resolve."""

    def __init__(self, screen: Screen, process: Rival, spec: Varying, anchored: bool) -> None:
        self.screen = screen
        self.process = process
        self.spec = spec
        self.anchored = anchored
        self.record = screen.record
        self.asked = spec.period is not None or bool(spec.trend)
        self.known = spec.period if isinstance(spec.period, float) else None
        if isinstance(spec.period, Between):
            self.allowed = spec.period
        else:
            # Unless the user says that it is periodic, a curve has to repeat in full to count as such.
            longest = self.record.span if self.asked else self.record.span / 2
            self.allowed = Between(low=min(_ROWS_PER_PERIOD * self.record.spacing, self.record.span / 4), high=longest)
        self._tried: list[float] = []

    def rivals(self) -> list[Rival]:
        lines = self._periodogram()
        if lines is None:
            return []
        rivals = self._dense(lines) if self.spec.terms is None else []
        if rivals and self._needs_every_harmonic(rivals[0]):
            return rivals

        waiting = [self.known] if self.known else self._likely_periods(lines)
        while waiting:
            period = waiting.pop(0)
            if self._is_among(period, self._tried) or self._belongs_to_another(period):
                continue
            self._tried.append(period)
            found = self._forms_at(period, lines.comb_at(lines.sparse, period).harmonics)
            if not found or any(self._is_same(found[0], each) for each in rivals):
                continue
            if shorter := found[0].shorter_period(self.allowed.low):
                waiting.insert(0, shorter)
                # A trend may have taken a harmonic that the plain wave has.
                rivals += [each for each in found if not each.shorter_period(self.allowed.low)]
                continue
            if found[0].log_evidence < self.screen.to_beat and (len(self._tried) > 1 or not self.asked):
                # The periods come in order of promise.
                waiting = []
            elif not self.known and self._leaves_something(found[0]):
                found += self._at_a_multiple(found[0])
            rivals += found
            self.screen.to_beat = max(self.screen.to_beat, best_first(found)[0].log_evidence - odds.MARGIN)
        return rivals

    def _periodogram(self) -> Periodogram | None:
        screen = self.screen
        approximation = screen.approximation(self.process.form, noises=_noises(self.process))
        if approximation is None:
            return None
        posterior = approximation.evidence.posterior
        lead = screen.lead
        fit = Freedom(posterior.regressions[lead], posterior.means[lead], posterior.covariance_factor(lead))
        return Periodogram(fit, screen.index, max(0.5 / self.record.spacing, 1 / self.allowed.low))

    def _is_among(self, period: float, others: list[float], span: float | None = None) -> bool:
        return any(same_period(period, other, span or self.record.span) for other in others)

    def _belongs_to_another(self, period: float) -> bool:
        """Whether it is the stated period of another curve, or one of its harmonics, to within 2 %.

        A curve that is left open would otherwise take whatever that wave leaves, such as a slow shift of its phase.
        """
        if self.asked:
            return False
        specs = self.screen.hypothesis.run.settings.varying.values()
        ratios = (spec.period / period for spec in specs if isinstance(spec.period, float))
        return any(0.5 < ratio < _HARMONICS and abs(ratio / round(ratio) - 1) < 0.02 for ratio in ratios)

    def _is_same(self, one: Rival, other: Rival) -> bool:
        """Whether two starts have led to one fit, which would then count twice."""
        assert one.period and other.period
        is_as_good = one.log_evidence < other.log_evidence + 1
        return is_as_good and same_period(one.period, other.period, self.record.span)

    def _likely_periods(self, lines: Periodogram) -> list[float]:
        low = self.allowed.low
        high = self.allowed.high
        counts = sorted({min(count, self.spec.terms or count) for count in _COMB_SIZES})
        combs = lines.combs(lines.sparse, low, high, counts)
        # Each further harmonic makes more periods distinct, and so each of them less likely.
        combs.sort(key=lambda comb: math.log(comb.harmonics) - comb.log_odds)
        # A comb has to stand out from chance among all the frequencies, and have half the odds of the best.
        threshold = max(math.log(self.record.span / low), combs[0].log_odds / 2 if combs else 0) - 1
        clear = [comb.period for comb in combs if comb.log_odds > threshold][: 8 * _MOST_PERIODS]

        likely = self._repeats()
        for number, period in enumerate(clear):
            # A multiple of a better period has the same lines, and nothing more.
            if not any(is_multiple(period, better) for better in clear[:number]):
                likely.append(period)
        if self.asked:
            # With less than two cycles in the record nothing repeats, and no line stands out.
            likely += [comb.period for comb in combs[:8]] + [math.sqrt(low * high)]
        periods: list[float] = []
        for period in likely:
            if not self._is_among(period, periods, self.record.span / 4):
                periods.append(period)
        return periods[:_MOST_PERIODS]

    def _repeats(self) -> list[float]:
        """The lag after which the curve best repeats itself, and the shortest lag that does nearly as well.

        A strong tone of few cycles makes the Gaussian process rough enough to hide its line, but it shows here.
        """
        times = np.linspace(0, self.record.span, 4 * len(self.record.times) + 200)
        curve = self.process.curve_at(times)
        curve -= curve.mean()
        products = correlate(curve, curve)[len(curve) - 1 :]
        squares = np.cumsum(curve**2)[::-1] + np.cumsum(curve[::-1] ** 2)[::-1]
        likeness = 2 * products / (squares + 1e-300)
        peaks, _ = find_peaks(likeness, height=0 if self.asked else _ALIKE)
        # At a lag of over three quarters of the record, too little overlaps.
        longest = min(self.allowed.high, 0.75 * self.record.span)
        peaks = peaks[(times[peaks] > self.allowed.low) & (times[peaks] < longest)]
        if not len(peaks):
            return []
        best = likeness[peaks].max()
        return [float(times[peaks[likeness[peaks] >= share * best][0]]) for share in (0.97, 0.8)]

    def _forms_at(self, period: float, seen_harmonics: int) -> list[Rival]:
        """The best first."""
        spec = self.spec
        most = min(self._most_harmonics(period), _MOST_SHRUNK)
        terms = spec.terms
        if terms is None:
            terms = min(max(_HARMONICS, math.ceil(1.3 * seen_harmonics)), most)
        curve = self._curve(period, terms, shrink=spec.terms is None or may_shrink(spec))
        form = Form(curve, self._trend() if spec.trend else None)
        plain = self._fit(form, period)
        if plain is None:
            return []
        rivals = [plain, *self._with_slow_parts(plain, form, period)]
        if spec.terms is None:
            best = best_first(rivals)[0]
            # More harmonics are tried only where the period has gained on the Gaussian process.
            if self.asked or plain is best or best.log_evidence > self.process.log_evidence:
                rivals = [self._grown(each, most) if each is best or each is plain else each for each in rivals]
        if curve.shrink:
            # Each was shrunk from a whole spectrum. The promising ones are tried as a few tones too.
            promising = [each for each in rivals if each.log_evidence > self.screen.to_beat - odds.MARGIN]
            tones = [self._fit(each.form, each.period or period, _noises(each), sparse=True) for each in promising]
            rivals += filter(None, tones)
        return best_first(rivals)

    def _with_slow_parts(self, plain: Rival, form: Form, period: float) -> list[Rival]:
        """Where the wave leaves slow residuals, they may be an error of the readings, or a trend of the curve."""
        rivals = []
        if shows_drift(plain.fit) and not self.spec.trend:
            noises = [with_drift_guess(each).noise for each in plain.fit.runs]
            rivals.append(self._fit(form, period, noises))
        trend_is_open = not (self.asked or self.spec.trend is False or self.anchored)
        trend_is_open &= not (form.curve.shared or form.curve.average)
        if plain.drifts and trend_is_open:
            curve = replace(form.curve, search_cost=form.curve.search_cost + odds.TREND_COST)
            rivals.append(self._fit(Form(curve, self._trend()), period))
        return [each for each in rivals if each]

    def _grown(self, rival: Rival, most: int) -> Rival:
        """Double the harmonics while the curve uses nearly all that it has."""
        while rival.curve.basis.terms < most:
            basis = rival.curve.basis
            assert isinstance(basis, Fourier) and rival.period
            if max(rival.certain_harmonics, default=0) <= 0.6 * basis.terms:
                break
            larger = replace(rival.curve, basis=replace(basis, terms=min(2 * basis.terms, most)), shrunk=None)
            grown = self._fit(rival.form._replace(curve=larger), rival.period, _noises(rival))
            if grown is None or grown.log_evidence < rival.log_evidence + 1:
                break
            rival = grown
        return rival

    @staticmethod
    def _leaves_something(rival: Rival) -> bool:
        return bool(rival.process) or rival.has_drift or not rival.fit.is_sound

    def _at_a_multiple(self, rival: Rival) -> list[Rival]:
        """A wave that leaves something slow may be a harmonic of a longer one that leaves nothing."""
        assert rival.period
        for times in range(2, _HARMONICS // 2 + 1):
            longer = times * rival.period
            if longer >= self.allowed.high or self._is_among(longer, self._tried):
                continue
            terms = self.spec.terms or min(_HARMONICS, self._most_harmonics(longer))
            plain = self._fit(Form(self._curve(longer, terms, shrink=True)), longer, sparse=None)
            if plain and plain.fit.is_sound and plain.log_evidence > rival.log_evidence:
                self._tried.append(longer)
                return self._forms_at(plain.period or longer, 0)
        return []

    def _dense(self, lines: Periodogram) -> list[Rival]:
        """A wave with more harmonics than shrinkage can weigh one by one. The process's spectrum is their prior."""
        rows = len(self.record.times)
        period = self.known
        if period is None:
            counts = [2**power for power in range(5, 20) if 2**power < rows / 2]
            combs = lines.combs(lines.dense, self.allowed.low, self.allowed.high, counts)
            if not combs:
                return []
            period = combs[0].period
        comb = lines.comb_at(lines.dense, period)
        if comb.harmonics < _MOST_SHRUNK / 2 or comb.log_odds < math.log(rows * comb.harmonics):
            return []
        terms = min(math.ceil(1.1 * comb.harmonics), self._most_harmonics(period))
        affordable = self.screen.most_columns(self.asked) // 2
        if terms > affordable:
            if not self.asked:
                return []
            self.screen.limits.append(f"{affordable} harmonics")
            terms = affordable

        curve = self._curve(period, terms, shrink=False)
        assert isinstance(curve.basis, Fourier) and self.process.process
        powers = self.process.process.spectrum(2 * np.pi / period * np.arange(1.0, terms + 1))
        curve = replace(curve, shrunk=curve.basis.factor_of(np.sqrt(2 * powers / period)))
        rival = self._fit(Form(curve, self._trend() if self.spec.trend else None), period)
        return [rival] if rival else []

    def _needs_every_harmonic(self, dense: Rival) -> bool:
        """Whether a wave of many harmonics wins, and no wave of few could do as well."""
        wins = dense.log_evidence > self.process.log_evidence + odds.MARGIN
        highest = max(dense.certain_harmonics, default=0)
        return wins and highest > _MOST_SHRUNK and not dense.shorter_period(self.allowed.low)

    def _most_harmonics(self, period: float) -> int:
        """As many as the sampling resolves; a few even so, since uneven rows can reveal more."""
        resolved = min(period / self.record.spacing / 2.2, len(self.record.times) / 4)
        return int(max(resolved, 3))

    def _curve(self, period: float, terms: int, shrink: bool) -> Curve:
        """The period may move by half a cycle over the record. The odds against that window are charged to it."""
        curve = self.screen.form.curve
        if self.known:
            return curve.in_basis(Fourier(terms, period=period, anchored=self.anchored), shrink=shrink)
        reach = 1 + min(0.5 * period / self.record.span, 0.3)
        window = Between(low=max(period / reach, self.allowed.low), high=min(period * reach, self.allowed.high))
        cost = math.log(math.log(self.allowed.high / self.allowed.low) / math.log(window.high / window.low))
        shape = scalar(f"{curve.name}.period", window, positive=False, bounded=True)
        return curve.in_basis(Fourier(terms, anchored=self.anchored), (shape,), shrink=shrink, search_cost=cost)

    def _trend(self) -> Matern:
        spec = self.spec if self.spec.trend else Varying()
        trend = process_of(spec, self.screen.form.curve.level, self.record)
        return trend.tuned(sd=trend.sd / 2, timescale=self.record.span / 2)

    def _fit(
        self, form: Form, period: float, noises: Sequence[NoiseLevels] | None = None, sparse: bool | None = False
    ) -> Rival | None:
        shape = None
        if form.curve.shape:
            # The ends of the window are infinitely far away in working coordinates.
            (window,) = form.curve.shape
            shape = np.clip([period], window.low + 0.02 * window.width, window.low + 0.98 * window.width)
        approximation = self.screen.approximation(form, shape, noises, sparse=sparse)
        return approximation and self.screen.summarised(approximation)


def _noises(rival: Rival) -> list[NoiseLevels]:
    return [each.noise for each in rival.fit.hypotheses]
