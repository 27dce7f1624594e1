"""A curve's centred moving average, with the band of that average, from whole draws of the curve.

Neighbouring values of a rough curve err in opposite directions, so their average is known far better than each.
"""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from tvpfit.arrays import Floats, batches
from tvpfit.basis.matern import TO_LEGENDRE, middles_of
from tvpfit.draws import generator
from tvpfit.inference.smoother import drawn_paths
from tvpfit.posterior.bands import sample_band
from tvpfit.posterior.continuation import moving_curves, parabolas
from tvpfit.posterior.members import Draws, Members
from tvpfit.posterior.normal_part import regression_with_nodes, trajectory_of
from tvpfit.progress import Progress

# Members are drawn again until there are so many, unless that takes more than the second figure of values in all.
_FOR_QUANTILES = 1_000
_MOST_VALUES = 3_000_000
# A series is integrated in at least so many steps, so that one jump within a step hardly shows.
_LEAST_STEPS = 2_000


def with_averages(curves: list[Floats], draws: Draws, times: Floats, seed: int, progress: Progress) -> list[Floats]:
    """`curves` are bands at `times`, which are sorted. Those of curves with a `resolution` are replaced."""
    run = draws[0].hypothesis.run
    curves = list(curves)
    # Before the record a curve is not drawn.
    wanted = times >= 0
    for index, spec in enumerate(run.settings.varying.values()):
        if spec.resolution and wanted.any():
            windows = _windows(times[wanted], spec.resolution, run.record.span)
            values = max(len(run.record.times), _LEAST_STEPS) + windows.size
            copies = max(int(min(_FOR_QUANTILES, _MOST_VALUES / values) / sum(each.size for each in draws)), 1)
            rng = generator(seed, 8)
            each = [_averages(members.repeated(copies), index, windows, rng, progress) for members in draws]
            curves[index] = curves[index].copy()
            curves[index][:, wanted] = sample_band(np.hstack(each))
    return curves


def _windows(times: Floats, resolution: float, span: float) -> Floats:
    """Their starts and stops. They end with the record, and past it they open again as fast as the time runs on."""
    # One that is lost in the rounding of its time would be empty.
    reach = max(resolution, 1e-7 * max(span, times[-1])) / 2
    return np.array([np.maximum(times - reach, 0), np.minimum(times + reach, np.maximum(span, 2 * times - span))])


def _averages(members: Members, index: int, windows: Floats, rng: np.random.Generator, progress: Progress) -> Floats:
    """Windows × members."""
    run = members.hypothesis.run
    name = run.system.curves[index]
    averages = []
    for nodes, values in _whole_draws(members, index, float(windows.max()), rng, progress):
        if name in run.system.positive:
            values = np.exp(np.minimum(values, 300))
        starts, stops = (_integrals(nodes, TO_LEGENDRE @ values, ends) for ends in windows)
        averages.append((stops - starts) / np.diff(windows, axis=0).T)
        progress.tick()
    return np.hstack(averages)


def _integrals(nodes: Floats, legendre: Floats, times: Floats) -> Floats:
    """Times × members, from the origin. Over u from −1, ∫P₀ = u + 1, ∫P₁ = (u² − 1)/2 and ∫P₂ = (u³ − u)/2."""
    widths = np.diff(nodes, prepend=0.0)
    up_to_nodes = np.cumsum(widths[:, None] * legendre[:, 0], axis=0)
    after = np.searchsorted(nodes, times).clip(1, len(nodes) - 1)
    u = 2 * (times - nodes[after - 1]) / widths[after] - 1
    weights = widths[after, None] / 2 * np.column_stack([u + 1, (u**2 - 1) / 2, (u**3 - u) / 2])
    return np.asarray(up_to_nodes[after - 1] + np.vecmat(weights, legendre[after]))


def _whole_draws(
    members: Members, index: int, until: float, rng: np.random.Generator, progress: Progress
) -> Iterator[tuple[Floats, Floats]]:
    """For some members at a time: nodes from the origin to this time or further, and the curve in working coordinates.

    That is nodes × 3 × members: at the start, middle and end of the interval that ends at each node.
    """
    hypothesis = members.hypothesis
    span = hypothesis.record.span
    unknowns = hypothesis.unknowns
    regression = None
    if index in hypothesis.processes:
        regression = regression_with_nodes(hypothesis, trajectory_of(members, progress), np.empty(0), progress)
        inside = regression.linearisation.nodes
    else:
        inside = np.linspace(0, span, max(_LEAST_STEPS, len(hypothesis.record.times)))
    ahead = np.empty(0)
    if until > span:
        ahead = np.linspace(span, until, _LEAST_STEPS // 10)[1:]
    nodes = np.append(inside, ahead)
    thirds = np.column_stack([np.append(0.0, nodes[:-1]), middles_of(nodes), nodes])

    for batch in batches(members.size, 3 * len(nodes)):
        some = members.only(batch)
        parameters = unknowns.natural(some.points)[unknowns.places[index]]
        values = hypothesis.curves[index].basis.values(thirds.ravel(), parameters).reshape(len(nodes), 3, -1)
        if regression:
            paths = drawn_paths(regression, some.points, rng)
            values[: len(inside)] += paths.thirds(index, regression.space.processes[index].rows.start)
            own = len(hypothesis.system.states)
            some = some._replace(process_states=paths.states[-1, own : own + len(some.process_states)])
        if len(ahead) and index in (moving := moving_curves(some, ahead[-1])):
            rows = slice(3 * moving.index(index), 3 * moving.index(index) + 3)
            later = islice(parabolas(some, None, np.append(span, ahead), rng), 1, None)
            values[len(inside) :] += np.linalg.inv(TO_LEGENDRE) @ np.array([each[rows] for each in later])
        yield nodes, values
