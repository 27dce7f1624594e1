"""Which kind of noise each column has, where the request leaves that open.

Whatever the noise is not allowed to explain becomes curve. So each other kind that the residuals hint at is screened in
the linear model, as the forms of a curve are, and the best is fitted in full. That repeats until none gains.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.ndimage import uniform_filter1d

from tvpfit import odds
from tvpfit.arrays import Floats
from tvpfit.candidates.processes import with_profile
from tvpfit.candidates.screen import screened_log_evidence
from tvpfit.inference.evidence import Evidence
from tvpfit.inference.fit import JointFit, RunFit, log_evidence_of
from tvpfit.inference.hyperparameters import Scope
from tvpfit.inference.iterated_smoother import smoothed_trajectory
from tvpfit.inference.laplace import inner_part, usual_role
from tvpfit.inference.likelihood import states_in_noise
from tvpfit.inference.optimiser import maximise
from tvpfit.inference.refine import refit, regressions_at, with_first_roughness
from tvpfit.inference.regression import Regression
from tvpfit.noise.kind import USUAL_MEMORY, NoiseKind
from tvpfit.noise.logger import averaging_window
from tvpfit.problem.hypothesis import Hypothesis
from tvpfit.progress import Progress

# A guess at another noise: it makes a run's hypothesis from the run's present fit.
Guess = Callable[[RunFit], Hypothesis]

# A kind is screened if a test of the residuals for it is this many sds from what the present noise would give.
_HINT = 2.0
# With fewer readings than these, the evidence could not earn a kind's cost.
_LEAST_READINGS = 12
_LEAST_FOR_CORRELATION = 60
# Residuals that are so correlated from row to row are more misfit than noise.
_MISFIT_CORRELATION = 0.5
# The laws by which an sd may grow with the value: a power, and a floor as a share of the typical value.
_SIZE_LAWS = ((1.0, 0.0), (1.0, 0.1), (1.0, 0.5), (0.5, 0.0))
# A curve may have taken the noise for its own if it spends a degree of freedom on every so many readings.
_READINGS_PER_DEGREE = 15
# Noise that grows to more than this share of a column's sd has taken the very thing that was being measured.
_MOST_OF_SPREAD = 0.5
# A curve that leaves less than this share of a column's degrees of freedom turns within a few rows. It could as well
# have made the readings that stand out.
_LEFT_BY_A_SMOOTH_CURVE = 0.75


def with_best_noise(fit: JointFit, progress: Progress) -> JointFit:
    """Runs pool their noise, so a column has one kind in all of them."""
    if fit.hypotheses[0].apart:
        return fit
    while guesses := list(_guesses(fit)):
        better = _better_fit(fit, guesses, progress)
        if better is None:
            break
        fit = better
    return fit


def _better_fit(fit: JointFit, guesses: list[Guess], progress: Progress) -> JointFit | None:
    base = regressions_at(fit.hypotheses, fit.trajectories, progress)
    if base is None:
        return None
    inner = inner_part(usual_role(fit.hypotheses))
    start = Evidence.at(base, Scope(), inner)
    to_beat = _merit(start)
    best = None
    for guess in guesses:
        screened = _screened(start, [guess(each) for each in fit.runs])
        if screened is None or _takes_the_signal(_hypotheses_of(screened), fit.hypotheses):
            continue
        if (merit := _merit(screened)) > to_beat:
            to_beat = merit
            best = screened
    if best is None or _is_better_explained_by_roughness(start, best, fit):
        return None
    trajectories = [smoothed_trajectory(*each) for each in zip(best.regressions, best.posterior.means, strict=True)]
    refined = refit(_hypotheses_of(best), trajectories, progress)
    if refined is None or _takes_the_signal(refined.hypotheses, fit.hypotheses):
        return None
    gain = refined.log_evidence - fit.log_evidence + _flicker_cost(fit.hypotheses) - _flicker_cost(refined.hypotheses)
    return refined if gain > 0 else None


def _takes_the_signal(hypotheses: Sequence[Hypothesis], before: Sequence[Hypothesis]) -> bool:
    """A broad drive through a lag is the very same as a correlated error. Only its size tells them apart."""
    for hypothesis, earlier in zip(hypotheses, before, strict=True):
        spreads = np.array([series.spread for series in hypothesis.record.columns.values()])
        most = np.maximum(_MOST_OF_SPREAD * spreads, 1.5 * earlier.noise.sensor_sd)
        if (hypothesis.noise.sensor_sd > most).any():
            return True
    return False


def _hypotheses_of(evidence: Evidence) -> list[Hypothesis]:
    return [each.hypothesis for each in evidence.regressions]


def _is_better_explained_by_roughness(start: Evidence, other: Evidence, fit: JointFit) -> bool:
    """A curve that is rougher than the first process, or has bursts, leaves residuals much as odd noise does.

    So the other noise has to hold its lead when the curve may be like that.
    """
    with_rough_curves = _merit_with_rough_curves(start, fit)
    return with_rough_curves > _merit(other) and with_rough_curves > _merit_with_rough_curves(other, fit)


def _merit_with_rough_curves(evidence: Evidence, fit: JointFit) -> float:
    """Each run is taken alone, as profiles are. What it gains is added to the merit of all."""
    merit = _merit(evidence)
    for regression, own in zip(evidence.regressions, fit.runs, strict=True):
        first = replace(regression.hypothesis, apart=len(fit.runs) > 1)
        brownian = uneven = first
        for index, process in first.processes.items():
            if process.may_be_uneven:
                brownian = brownian.with_process(index, replace(process, order=1))
                uneven = uneven.with_process(index, with_profile(first, index, own.curve_freedom[index]))
        if uneven is not first:
            log_evidences = [screened_log_evidence(regression, each) for each in (first, brownian, uneven)]
            merit += max(log_evidences) - log_evidences[0]
    return merit


def _merit(evidence: Evidence) -> float:
    return log_evidence_of(evidence) - _flicker_cost(_hypotheses_of(evidence))


def _flicker_cost(hypotheses: Sequence[Hypothesis]) -> float:
    """For a curve that forgets its value as quickly as a sensor forgets its error."""
    for hypothesis in hypotheses:
        for process in hypothesis.processes.values():
            if "timescale" in process.estimated and process.timescale < USUAL_MEMORY * hypothesis.record.spacing:
                return odds.FLICKER_COST
    return 0.0


def _screened(start: Evidence, hypotheses: Sequence[Hypothesis]) -> Evidence | None:
    """The hypotheses at their best hyperparameters, in the linear model of `start`."""
    regressions = []
    for base, hypothesis in zip(start.regressions, hypotheses, strict=True):
        regression = base.under(_with_first_values(hypothesis, base))
        if regression is None:
            return None
        # The roughness may have been that of the noise, so it is found anew.
        regressions.append(with_first_roughness(regression))

    def is_hopeless(values: list[float]) -> bool:
        """Fisher scoring gains less at each step, so ten times the last gain is more than is still to come."""
        return len(values) > 2 and values[-1] + 10 * (values[-1] - values[-3]) < start.value - odds.MARGIN

    first = Evidence.at(regressions, Scope(), start.space.inner)
    return maximise(first, tolerance=0.1, most_trials=20, is_hopeless=is_hopeless).point


def _with_first_values(hypothesis: Hypothesis, base: Regression) -> Hypothesis:
    """With the values that the sds follow. A fit under noise of one size may be far off the small ones.

    So they are kept near the neighbouring readings. A reading's own value would let its sd explain it away.
    """
    record = hypothesis.record
    values = states_in_noise(hypothesis, base.linearisation)
    for (name, series), kind in zip(record.columns.items(), hypothesis.noise.kinds, strict=True):
        if kind.power and series.values.any():
            sizes = np.abs(series.values)
            padded = np.pad(np.maximum(sizes, sizes[sizes > 0].min()), 1, mode="reflect")
            neighbours = np.interp(record.times, series.times, (padded[:-2] + padded[2:]) / 2)
            values[name] = np.abs(values[name]).clip(neighbours / 2, 2 * neighbours)
    return hypothesis.with_noise(states=values)


def _guesses(fit: JointFit) -> Iterator[Guess]:
    for name in dict.fromkeys(name for each in fit.hypotheses for name in each.record.open_columns):
        runs = [each for each in fit.runs if name in each.hypothesis.record.columns]
        yield from _guesses_at_the_distribution(name, runs)
        yield from _guesses_at_the_correlation(name, runs)
    if any(_common_parts(each).any() and not each.hypothesis.noise.common.any() for each in fit.runs):
        yield _with_common_noise


def _guesses_at_the_distribution(name: str, runs: list[RunFit]) -> Iterator[Guess]:
    """Only where the residuals are the noise: not where they are the model's misfit, or a staircase of rounding."""
    if any(_index(each, name) in each.hypothesis.record.special for each in runs):
        return
    by_run = [each.residuals[_index(each, name)] for each in runs]
    residuals = np.concatenate(by_run)
    # Over all runs together, as some of many short runs are correlated by chance.
    if sum(own[1:] @ own[:-1] for own in by_run) > _MISFIT_CORRELATION * (residuals @ residuals):
        return
    readings = np.concatenate([each.hypothesis.record.columns[name].values for each in runs])
    if len(readings) < _LEAST_READINGS:
        return
    kind = runs[0].hypothesis.noise.kinds[_index(runs[0], name)]

    # Where the curve has taken the noise, the residuals no longer show it, but the readings' second differences do.
    if not kind.power and (_grow_with(readings, residuals) or _grow_with(readings[1:-1], np.diff(readings, 2))):
        typical = math.sqrt(np.mean(readings**2))
        for power, floor in _SIZE_LAWS:
            if floor or (readings >= 0).all():
                yield partial(_with_size_law, name, NoiseKind(power, floor * typical, typical))

    freedom = sum(each.residual_freedom[_index(each, name)] for each in runs)
    is_smooth = freedom > _LEFT_BY_A_SMOOTH_CURVE * len(readings)
    if not kind.has_heavy_tails and is_smooth and _have_heavy_tails(residuals):
        yield partial(_with_heavy_tails, name)


def _guesses_at_the_correlation(name: str, runs: list[RunFit]) -> Iterator[Guess]:
    longest = max(runs, key=lambda each: each.hypothesis.record.rows)
    record = longest.hypothesis.record
    index = _index(longest, name)
    if longest.hypothesis.noise.kinds[index].is_correlated or not record.may_drift[index]:
        return
    if any(_may_be_correlated(each, name) for each in runs):
        yield partial(_with_correlation, name, 0)
    # A staircase of rounding has such correlations by chance.
    if index not in record.special and (window := averaging_window(record.rows_of[name], record.columns[name].values)):
        yield partial(_with_correlation, name, window)


def _index(fit: RunFit, name: str) -> int:
    return list(fit.hypothesis.record.columns).index(name)


def _grow_with(readings: Floats, residuals: Floats) -> bool:
    """Glejser's test: the sizes of the residuals are correlated with those of the readings."""
    correlation = np.corrcoef(np.abs(readings), np.abs(residuals))[0, 1]
    return bool(correlation * math.sqrt(len(readings)) > _HINT)


def _have_heavy_tails(residuals: Floats) -> bool:
    """The kurtosis of n normal residuals is 3, with the variance 24/n."""
    kurtosis = np.mean(residuals**4) / np.mean(residuals**2) ** 2
    return bool(kurtosis > 3 + _HINT * math.sqrt(24 / len(residuals)))


def _may_be_correlated(fit: RunFit, name: str) -> bool:
    """Only beside a curve that is free to follow anything. Otherwise the model may be at fault, which is a drift."""
    hypothesis = fit.hypothesis
    record = hypothesis.record
    index = _index(fit, name)
    count = record.counts[index]
    specs = enumerate(hypothesis.run.settings.varying.values())
    is_free = any(hypothesis.process_of(curve) and not spec.limits_form for curve, spec in specs)
    if not (is_free and count >= _LEAST_FOR_CORRELATION):
        return False
    spent = count - fit.residual_freedom[index]
    return bool(spent * _READINGS_PER_DEGREE > count or fit.verdicts[index].autocorrelation * math.sqrt(count) > 1)


def _with_heavy_tails(name: str, fit: RunFit) -> Hypothesis:
    return fit.hypothesis.with_kind(name, has_heavy_tails=True)


def _with_size_law(name: str, law: NoiseKind, fit: RunFit) -> Hypothesis:
    """The curve may have taken the noise, so its size is first guessed from the readings' second differences."""
    hypothesis = fit.hypothesis.with_kind(name, power=law.power, floor=law.floor, typical=law.typical)
    series = hypothesis.record.columns.get(name)
    if series is None or len(series.values) < _LEAST_READINGS:
        return hypothesis
    # The median size of a second difference is 1.65 sds.
    guess = np.median(np.abs(np.diff(series.values, 2)) / law.relative_sds(series.values[1:-1])) / 1.65
    sds = hypothesis.noise.sd.copy()
    sds[_index(fit, name)] = max(guess, hypothesis.noise.floors[_index(fit, name)])
    return hypothesis.with_noise(sd=sds)


def _with_correlation(name: str, window: int, fit: RunFit) -> Hypothesis:
    """The error is first taken to be all that a moving average leaves of the column."""
    record = fit.hypothesis.record
    if name not in record.columns or len(record.columns[name].times) < _LEAST_READINGS:
        return fit.hypothesis
    hypothesis = fit.hypothesis.with_kind(name, is_correlated=True, window=window)
    index = _index(fit, name)
    series = record.columns[name]
    scatter = float(np.std(series.values - uniform_filter1d(series.values, 3 * USUAL_MEMORY, mode="nearest")))
    noise = hypothesis.noise
    is_own = np.arange(len(record.columns)) == index
    white = min(noise.sd[index], record.rough_noise[index])
    # With no white noise at all, the equations would have to be integrated far more precisely, and for nothing.
    floor = max(noise.floors[index], white / 5)
    return hypothesis.with_noise(
        sd=np.where(is_own, max(floor, white / 2), noise.sd),
        floors=np.where(is_own, floor, noise.floors),
        correlated_sd=np.where(is_own, max(scatter, floor), noise.correlated_sd),
        correlation_time=np.where(is_own, USUAL_MEMORY * series.spacing, noise.correlation_time),
    )


def _common_parts(fit: RunFit) -> Floats:
    """By column: a first guess at its part in a common error, or 0 where the columns show none.

    Second differences cancel a smooth signal and leave six times the noise's covariance, whose first principal
    component is the guess.
    """
    record = fit.hypothesis.record
    parts = np.zeros(len(record.columns))
    indices = [_index(fit, name) for name in record.open_columns]
    if len(indices) < 2:
        return parts
    rows = record.rows_of[record.open_columns[0]]
    for name in record.open_columns[1:]:
        rows = np.intersect1d(rows, record.rows_of[name])
    if len(rows) < _LEAST_READINGS:
        return parts
    table = [record.columns[name].values[np.isin(record.rows_of[name], rows)] for name in record.open_columns]
    bends = np.diff(table, 2) / math.sqrt(6)
    correlations = np.nan_to_num(np.corrcoef(bends))
    # Neighbouring second differences overlap, so they count as half as many.
    others = np.abs(correlations - np.eye(len(indices))).max(axis=1)
    shows = others * math.sqrt(len(rows) / 2) > 2 * _HINT
    variances, directions = np.linalg.eigh(correlations)
    parts[indices] = shows * directions[:, -1] * math.sqrt(variances[-1]) * bends.std(axis=1)
    return parts


def _with_common_noise(fit: RunFit) -> Hypothesis:
    return fit.hypothesis.with_noise(common=_common_parts(fit))
