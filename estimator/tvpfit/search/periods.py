"""The search for a period: scan for tones, then polish each period of which a strong tone could be a harmonic."""

import math
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
from scipy.fft import next_fast_len

from tvpfit.arrays import Floats, Ints
from tvpfit.basis.fourier import Fourier
from tvpfit.problem.forms import HARMONICS, most_harmonics
from tvpfit.problem.priors import Curve, scalar
from tvpfit.refine.descend import LocalPosterior
from tvpfit.search.surrogate import Surrogate
from tvpfit.spec.parts import Between

# Frequencies × rows that a scan may cost, and at once.
_SCAN_BUDGET, _SCAN_BATCH = 2_000_000, 500_000
# For the strongest tones in turn, the highest harmonic that each may be.
_DIVISORS = (6, 3, 2, 1)
# Chi-squared of a harmonic's two coefficients that leaves no doubt of it (one chance in a thousand).
_CERTAIN = 13.8


@dataclass(frozen=True)
class _Tones(Fourier):
    """A sine and a cosine at each of any frequencies; for scanning only."""

    cycles: Floats | None = None

    def gradient(self, times: Floats, parameters: Floats) -> Floats:
        assert self.cycles is not None
        return np.asarray(np.exp(2j * np.pi * np.outer(times, self.cycles)).view(np.float64))


def _peaks(heights: Floats) -> Ints:
    """Local maxima, the highest first."""
    padded = np.pad(heights, 1, constant_values=-np.inf)
    peaks = np.flatnonzero((heights >= padded[:-2]) & (heights > padded[2:]))
    return peaks[np.argsort(-heights[peaks])]


def _frequencies(surrogate: Surrogate, flat: LocalPosterior, lowest: float, highest: float) -> Floats:
    """A dense grid; or, where that costs too much, its low end and the peaks of the residuals' periodograms."""
    record = surrogate.record
    spacing, affordable = 1 / (5 * record.span), max(_SCAN_BUDGET // surrogate.size, 30)
    count = max(math.ceil((highest - lowest) / spacing), 2) + 1
    if count <= affordable:
        return np.linspace(lowest, highest, count)
    found = [lowest + spacing * np.arange(affordable)]
    size = next_fast_len(int(min(10 * highest * record.span, 2**24)) + 2)
    cycles = np.fft.rfftfreq(size, 5 * record.span / size)
    inside = (cycles >= lowest) & (cycles <= highest)
    for series, residuals in zip(record.columns.values(), flat.residuals, strict=True):
        binned = np.bincount(np.rint(series.times / (5 * record.span) * size).astype(np.int64), residuals, size)
        peaks = cycles[inside][_peaks(np.abs(np.fft.rfft(binned))[inside])[:6]]
        found.append((peaks[:, None] + spacing * np.arange(-1, 2)).ravel())
    return np.unique(np.concatenate(found))


def _strongest_tones(surrogate: Surrogate, lowest: float, highest: float) -> Floats:
    flat = surrogate.fit(surrogate.curve.on(Fourier(0, period=1.0), shrink=False))
    cycles, gains = _frequencies(surrogate, flat, lowest, highest), []
    for batch in np.array_split(cycles, min(math.ceil(len(cycles) * surrogate.size / _SCAN_BATCH), len(cycles))):
        responses = surrogate.responses(_Tones(len(batch), cycles=batch), np.empty(2 * len(batch)))
        target, columns = surrogate.leftover(flat, surrogate.curve.level.swing * responses)
        pairs = columns.reshape(len(target), -1, 2)
        information = np.einsum("nfi,nfj->fij", pairs, pairs)
        information += np.eye(2) * (1 + 1e-12 * np.trace(information, axis1=1, axis2=2))[:, None, None]
        pulls = (target @ columns).reshape(-1, 2, 1)
        gains.append((pulls * np.linalg.solve(information, pulls)).sum(axis=(1, 2)) - np.linalg.slogdet(information)[1])
    return cycles[_peaks(np.concatenate(gains))[: len(_DIVISORS)]]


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


def _curve_near(surrogate: Surrogate, period: float, allowed: Between, template: Fourier, shrink: bool) -> Curve:
    """The period may move by half a cycle over the record; the odds against that window are charged to it."""
    reach = 1 + min(0.5 * period / surrogate.record.span, 0.3)
    window = Between(low=max(period / reach, allowed.low), high=min(period * reach, allowed.high))
    cost = math.log(math.log(allowed.high / allowed.low) / math.log(window.high / window.low))
    terms = template.terms or min(HARMONICS, most_harmonics(surrogate.record, period))
    shape = scalar(f"{surrogate.curve.name}.period", window, positive=False, bounded=True)
    return surrogate.curve.on(replace(template, terms=terms), (shape,), shrink=shrink, search_cost=cost)


def periodic_fits(surrogate: Surrogate, allowed: Between, template: Fourier, shrink: bool) -> list[LocalPosterior]:
    """Fits at distinct periods, none of them a mere multiple of another. A template of 0 terms leaves them open."""
    record, low, high = surrogate.record, allowed.low, allowed.high
    harmonics = template.terms or HARMONICS
    highest = max(1 / low, min(harmonics / low, 0.5 / record.spacing))
    waiting = []
    for tone, most in zip(_strongest_tones(surrogate, 1 / high, highest), _DIVISORS, strict=False):
        slack = 0.25 / (tone * record.span)
        periods = [m / tone for m in range(1, harmonics + 1) if low * (1 - slack) <= m / tone <= high * (1 + slack)]
        waiting += periods[:most]
    # A narrow range is tried in its own right: its harmonics may all be weak beside some other tone.
    if (cycles := record.span * (1 / low - 1 / high)) < 2 or not waiting:
        waiting += (1 / np.linspace(1 / high, 1 / low, min(int(3 * cycles), 8) + 3)[1:-1]).tolist()

    def seen(period: float, among: list[float]) -> bool:
        return any(same_period(period, other, record.span) for other in among)

    tried: list[float] = []
    fits: list[LocalPosterior] = []
    while waiting:
        period = min(
            max(waiting.pop(0), low + 0.01 * min(high - low, low**2 / record.span)),
            high - 0.01 * min(high - low, high**2 / record.span, high),
        )
        if seen(period, tried):
            continue
        tried.append(period)
        fit = surrogate.fit(_curve_near(surrogate, period, allowed, template, shrink), np.array([period]))
        if shorter := fundamental_of(fit, surrogate.index, low):
            waiting.append(shorter)
            fit = replace(fit, log_evidence=-math.inf)
        fits.append(fit)
    distinct: dict[float, LocalPosterior] = {}
    for fit in sorted(fits, key=lambda each: -each.log_evidence):
        period = period_of(fit, surrogate.index) or 0.0
        if not distinct or (fit.log_evidence > -math.inf and not seen(period, list(distinct))):
            distinct[period] = fit
    return list(distinct.values())
