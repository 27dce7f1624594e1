"""The bands of one refined form, with smoothed states and with the doubt about each walk's roughness."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from tvpfit.arrays import Floats, Ints
from tvpfit.basis.fourier import Fourier
from tvpfit.draws import generator, matched_normal
from tvpfit.model.tree import evaluate
from tvpfit.posterior.bands import batches, curve_band, linked_band, log_normal_band, mixed, normal_band, sample_band
from tvpfit.posterior.best_fit import log_likelihood
from tvpfit.posterior.forecast import extended, linearised
from tvpfit.posterior.posterior import Loss, Members, Outline
from tvpfit.problem.priors import link_slopes, natural
from tvpfit.problem.problem import Problem
from tvpfit.problem.times import Times
from tvpfit.progress import Progress
from tvpfit.refine.levels import plausible_levels
from tvpfit.refine.local import LocalPosterior, swing_of
from tvpfit.refine.regression import Regression
from tvpfit.refine.smooth import Smoothed, smoothed

_FOR_QUANTILES = 1_000
# On a long grid, outputs get fewer draws, so that sorting them stays quick.
_MOST_SORTED, _LEAST_FOR_QUANTILES = 2_000_000, 200
# A wave is as good as linear in its period while the phase of its top harmonic is known to this, in radians.
_LINEAR_PHASE = 0.1


class Bands(NamedTuple):
    unknowns: Floats
    curves: list[Floats]
    outlines: dict[int, Outline]
    seen: Floats
    members: Members
    loss: Loss | None
    log_likelihood: float | None


class Draws(NamedTuple):
    """How to draw the members. Those unknowns that another run has drawn already are `given`, by name."""

    members: int
    seed: int
    given: Mapping[str, Floats] = {}


class Moments(NamedTuple):
    """Means and variances, in working coordinates."""

    states: Floats  # 2 × nodes × states
    walks: Floats  # 2 × nodes × walks
    curves: Floats  # the same for the whole curves that these are part of


@dataclass(frozen=True)
class _View:
    """The normal posterior under one set of levels. `root` is tied by `scaling`, as `Forcing` has it."""

    problem: Problem
    times: Floats
    mean: Floats
    root: Floats
    scaling: Floats
    path: Smoothed
    rows: dict[int, slice]  # of each walk among the path's states

    @classmethod
    def of(cls, regression: Regression, nodes: Ints, mean: Floats, root: Floats) -> "_View":
        rows = {index: walk.rows for index, walk in regression.space.walks.items()}
        times, path = regression.track.cells.times[nodes], smoothed(regression, nodes)
        problem, scaling = regression.problem, regression.forcing.scaling
        if problem.held is not None:
            moved = -regression.root @ (
                regression.root.T @ regression.gram[:-1, problem.constant_places] @ problem.held
            )
            moved[problem.constant_places] += problem.held
            root = np.hstack([root, moved])
        for index, own in rows.items():
            path.slopes[:, own, problem.constant_places] += path.means[:, own, None] * scaling[index]
        return cls(problem, times, mean, root, scaling, path, rows)

    @cached_property
    def untying(self) -> Floats:
        """From a tied change of the unknowns to the change that it stands for."""
        matrix, problem = np.eye(len(self.mean)), self.problem
        for index, scaling in enumerate(self.scaling):
            matrix[problem.coefficients(index), problem.constant_places] = np.outer(
                swing_of(problem, index, self.mean), scaling
            )
        return matrix

    def untied(self, change: Floats) -> Floats:
        return self.untying @ change if self.scaling.any() else change

    def moments(self) -> Moments:
        problem, path = self.problem, self.path
        means, spreads = path.means + path.slopes @ (self.mean - path.point), np.tensordot(path.slopes, self.root, 1)
        own = np.diagonal(path.covariances, axis1=1, axis2=2).clip(0)
        every = np.array([means, own + np.vecdot(spreads, spreads)])
        firsts = [rows.start for rows in self.rows.values()]
        curves = every[:, :, firsts].copy()
        for column, (index, row) in enumerate(zip(self.rows, firsts, strict=True)):
            for batch in batches(len(self.times), len(self.mean)):
                series, spread = _linear_series(problem, index, self.times[batch], self.mean, self.untied(self.root))
                spread += spreads[batch, row]
                curves[:, batch, column] = means[batch, row] + series, own[batch, row] + np.vecdot(spread, spread)
        return Moments(every[:, :, : len(problem.system.states)].copy(), every[:, :, firsts], curves)

    def draws(
        self, members: int, rng: np.random.Generator, given: Mapping[str, Floats] = {}
    ) -> tuple[Floats, Floats, Floats]:
        """The unknowns, the same tied, and normal draws for the states."""
        count = self.root.shape[1]
        normal = matched_normal(count + self.path.means.shape[1], members, rng)
        change = self.root @ normal[:count]
        if places := [self.problem.names.index(name) for name in given]:
            sds = np.linalg.norm(self.root[places], axis=1, keepdims=True) + 1e-300
            lacking = np.array(list(given.values())) - self.mean[places, None] - change[places]
            change += self.root @ np.linalg.lstsq(self.root[places] / sds, lacking / sds, rcond=1e-6)[0]
        return self.mean[:, None] + self.untied(change), self.mean[:, None] + change, normal[count:]

    def outputs(self, nodes: Ints, unknowns: Floats, tied: Floats, normal: Floats) -> Floats:
        """Nodes × outputs × members."""
        problem, now = self.problem, self.times[nodes]
        system, values, states = problem.system, natural(problem.links, unknowns), self.path.sample(nodes, tied, normal)
        names = problem.known | dict(zip(problem.constants, values[problem.constant_places], strict=True))
        own = problem.natural_states(states[:, : len(system.states)].transpose(1, 0, 2))
        names |= dict(zip(system.states, own, strict=True))
        names |= dict(zip(system.inputs, problem.drivers.at(now).T[:, :, None], strict=True))
        for name, (source, lag) in system.delays.items():
            names[name] = problem.drivers.at(now[:, None] - evaluate(lag, names))[
                ..., list(system.inputs).index(source)
            ]
        names["t"] = problem.record.origin + now[:, None]
        for index, (curve, place) in enumerate(zip(problem.curves, problem.places, strict=True)):
            if any(curve.name in system.in_reading[output] for output in system.outputs):
                curves = curve.basis.values(now, values[place])
                curves = curves + states[:, self.rows[index].start] if curve.walk else curves
                names[curve.name] = np.exp(curves) if curve.name in system.positive else curves
        shape = states[:, 0].shape
        return np.stack([np.broadcast_to(evaluate(output, names), shape) for output in system.outputs.values()], 1)


def _linear_series(problem: Problem, index: int, times: Floats, mean: Floats, root: Floats) -> tuple[Floats, Floats]:
    """A curve's series at the mean, and its change along each column of `root`."""
    place, values, basis = problem.places[index], natural(problem.links, mean), problem.curves[index].basis
    gradient = basis.gradient(times, values[place])
    series = gradient[:, : basis.size] @ values[problem.coefficients(index)]
    return series, gradient * link_slopes(problem.links, mean)[place] @ root[place]


def _is_nearly_linear(problem: Problem, index: int, last: float, mean: Floats, root: Floats) -> bool:
    basis, shape = problem.curves[index].basis, problem.shape(index)
    if not (isinstance(basis, Fourier) and basis.shape_names):
        return False
    period = natural(problem.links, mean)[shape]
    sd = link_slopes(problem.links, mean)[shape][0] * np.linalg.norm(root[shape])
    return bool(basis.frequencies(period)[-1] * last * sd / period[0] < _LINEAR_PHASE)


def _pooled(parts: list[Floats], weights: Floats) -> Floats:
    """The mean and sd of a mixture, from each part's mean and variance."""
    means, variances = np.array(parts).swapaxes(0, 1)
    mean = np.tensordot(weights, means, 1)
    return np.array([mean, np.sqrt(np.tensordot(weights, variances + (means - mean) ** 2, 1))])


def _views(fit: LocalPosterior, regression: Regression, nodes: Ints) -> Iterator[tuple[float, _View]]:
    """Those that stand for the doubt about the walks' levels, with their weights; one at a time, as each is large."""
    for weight, each in plausible_levels(regression):
        yield weight, _View.of(each, nodes, fit.mean + each.mean - regression.mean, each.root)


def _best_view(fit: LocalPosterior, regression: Regression, nodes: Ints) -> _View:
    """Noise estimated from few residuals makes the posterior a Student's t, which is wider."""
    estimated = fit.problem.noise.open_observation
    left = max(float((fit.freedom + fit.problem.noise.pooled[0])[estimated].sum()), 1.5)
    wider = float(stdtrit(left, 0.975) / ndtri(0.975)) if estimated.any() and not fit.problem.walks else 1.0
    return _View.of(regression, nodes, fit.mean, wider * fit.root)


def _output_band(view: _View, nodes: Ints, rng: np.random.Generator) -> Floats:
    bands = np.empty((4, len(nodes), len(view.problem.system.outputs)))
    if bands.size:
        count = min(max(_MOST_SORTED // bands[0].size, _LEAST_FOR_QUANTILES), _FOR_QUANTILES)
        drawn = view.draws(count, rng)
        for batch in batches(len(nodes), count * view.path.means.shape[1]):
            bands[:, batch] = sample_band(view.outputs(nodes[batch], *drawn))
    return bands


def _state_bands(problem: Problem, means: Floats, sds: Floats) -> Floats:
    bands, logged = normal_band(means, sds), problem.system.logged
    bands[:, :, logged] = log_normal_band(means[:, logged], sds[:, logged])
    counts = [state in problem.system.positive for state in problem.system.states] & ~logged
    bands[:, :, counts] = bands[:, :, counts].clip(0)
    return bands


def bands_of(fit: LocalPosterior, times: Times, draws: Draws, progress: Progress) -> Bands:
    members, seed, given = draws
    problem, within, rng = fit.problem, times.within(fit.problem), generator(seed, 1)
    report, own = np.union1d(within, problem.record.span), len(problem.system.states)
    regression = linearised(problem, fit.mean, report, progress, tied=True)
    every = regression.track.cells.times
    nodes = np.arange(len(every)) if problem.walks else np.searchsorted(every, report)
    asked = np.searchsorted(every[nodes], within)
    doubted = any(walk.open for walk in problem.walks.values())
    best = _best_view(fit, regression, nodes[-1:] if doubted else nodes)
    unknowns, tied, normal = best.draws(members, rng, given)
    last = np.ascontiguousarray(best.path.sample(np.array([-1]), tied, normal)[0])
    sample = Members(problem, last[:own], unknowns, last[own : own + sum(w.order for w in problem.walks.values())])

    parts = [
        (weight, view.mean, view.untied(view.root), _output_band(view, asked, rng), *view.moments())
        for weight, view in (_views(fit, regression, nodes) if doubted else [(1.0, best)])
    ]
    height = log_likelihood(regression.track)
    del regression
    shares, means, roots, outputs, *moments = map(list, zip(*parts, strict=True))
    weights = np.array(shares) / sum(shares)
    states, walks, walking = (_pooled(part, weights) for part in moments)
    seen = [_state_bands(problem, *states[:, asked]), mixed(outputs, weights[:, None, None])]
    mean = weights @ np.array(means)
    root = np.hstack([w**0.5 * np.column_stack([r, m - mean]) for w, r, m in zip(weights, roots, means, strict=True)])

    curves, outlines = {}, {}
    for index, curve in enumerate(problem.curves):
        band = log_normal_band if curve.name in problem.system.positive else normal_band
        if curve.walk:
            column = list(problem.walks).index(index)
            curves[index] = band(*walking[:, asked, column])
            outlines[index] = Outline(every, *(walks if curve.basis.terms else walking)[:, :, column])
        elif _is_nearly_linear(problem, index, times.local[-1], mean, root):
            pieces = (
                _linear_series(problem, index, times.local[b], mean, root) for b in batches(len(times.local), len(mean))
            )
            curves[index] = np.hstack([band(series, np.linalg.norm(spread, axis=1)) for series, spread in pieces])
        else:
            shaped = best.draws(_FOR_QUANTILES, rng)[0] if curve.shape else unknowns
            curves[index] = curve_band(problem, index, times.local, mean, root, shaped)
    ahead = extended(np.concatenate(seen, axis=2), list(curves.values()), sample, times, seed, progress)
    estimates = linked_band(problem.links, mean, np.linalg.norm(root, axis=1))
    return Bands(estimates, ahead.curves, outlines, ahead.seen, sample, ahead.loss, height)
