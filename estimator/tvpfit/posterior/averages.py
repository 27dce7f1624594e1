"""A curve's centred moving average, with the band of that average, from whole draws of the curve.

Neighbouring values of a rough curve err in opposite directions, so their average is known far better than each.
"""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from tvpfit.arrays import Floats, batches
from tvpfit.basis.matern import TO_LEGENDRE
from tvpfit.draws import generator
from tvpfit.inference.smoother import drawn_paths
from tvpfit.posterior.bands import sample_band
from tvpfit.posterior.continuation import moving_curves, parabolas
from tvpfit.posterior.integrals import averages, centred_windows, times_of_thirds
from tvpfit.posterior.members import Draws, Members, for_quantiles
from tvpfit.posterior.normal_part import regression_with_nodes, trajectory_of
from tvpfit.progress import Progress

# A series is integrated in at least so many steps, so that one jump within a step hardly shows.
_LEAST_STEPS = 2_000


def with_averages(curves: list[Floats], draws: Draws, times: Floats, seed: int, progress: Progress) -> list[Floats]:
    """`curves` are bands at `times`, which are sorted. Those of curves with a `resolution` are replaced.

    A curve that is partly shared is averaged together with the members' deviations.
    """
    run = draws[0].hypothesis.run
    curves = list(curves)
    # Before the record a curve is not drawn.
    wanted = times >= 0
    for index, spec in enumerate(run.settings.varying.values()):
        if spec.resolution and wanted.any():
            windows = centred_windows(times[wanted], spec.resolution, run.record.span)
            values_each = max(len(run.record.times), _LEAST_STEPS) + 2 * len(times)
            rng = generator(seed, 8)
            each = [_averages(members, index, windows, rng, progress) for members in for_quantiles(draws, values_each)]
            curves[index] = curves[index].copy()
            curves[index][:, wanted] = sample_band(np.hstack(each))
    return curves


def _averages(
    members: Members, index: int, windows: tuple[Floats, Floats], rng: np.random.Generator, progress: Progress
) -> Floats:
    """Windows × members."""
    system = members.hypothesis.system
    until = float(windows[1].max())
    deviations = None
    if index in members.hypothesis.deviations:
        deviations = _whole_draws(members, members.hypothesis.deviations[index], until, rng, progress)
    each = []
    for nodes, values in _whole_draws(members, index, until, rng, progress):
        if deviations:
            values = values + next(deviations)[1]
        if system.curves[index] in system.positive:
            values = np.exp(np.minimum(values, 300))
        each.append(averages(nodes, values, *windows))
        progress.tick()
    return np.hstack(each)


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
    thirds = times_of_thirds(nodes)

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
