"""Run the ensemble on, with no more data: past the record, or under other initial states and constants."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tvpfit.arrays import Flags, Floats
from tvpfit.basis.walk import TO_LEGENDRE
from tvpfit.compiled import LANES
from tvpfit.draws import generator, matched_normal
from tvpfit.errors import EstimationError
from tvpfit.model.parser import parse
from tvpfit.model.tree import evaluate
from tvpfit.posterior.bands import batches, curve_band, sample_band, within
from tvpfit.posterior.posterior import Loss, Members
from tvpfit.problem.drivers import drivers_of
from tvpfit.problem.events import amounts_of, changes_of
from tvpfit.problem.priors import Scalar, draw, links_of, natural, scalar
from tvpfit.problem.problem import Problem
from tvpfit.problem.times import Times
from tvpfit.problem.walk_rows import WalkRows
from tvpfit.progress import Progress
from tvpfit.refine.forcing import Forcing
from tvpfit.refine.iterate import iterate
from tvpfit.refine.linearise import follow
from tvpfit.refine.regression import Regression
from tvpfit.refine.smooth import drawn_courses, smoothed
from tvpfit.solve.ensemble import Links, trace
from tvpfit.solve.integrate import new_controls
from tvpfit.spec.expansion import written_out
from tvpfit.spec.experiment import Scenario
from tvpfit.spec.parts import Model, Value

_TOLERANCE = 1e-7
_MOST_ROWS_AHEAD = 200_000


class Outlook(NamedTuple):
    """Bands over some times."""

    times: Times
    seen: Floats
    curves: list[Floats]
    loss: Loss | None


class Past(NamedTuple):
    """Each member's walks inside the record: at each node, the parabolas over the interval that ends there."""

    nodes: Floats
    parabolas: Floats


class Run(NamedTuple):
    """`links` are those of the members' unknowns, among which may be constants that a scenario changes."""

    members: Members
    links: Links
    past: Past | None = None


def linearised(problem: Problem, point: Floats, report: Floats, progress: Progress, tied: bool = False) -> Regression:
    """About a fit, with nodes at the `report` times."""
    if problem.walks and not problem.reference and (fit := iterate(problem, point, progress)):
        # The single pass keeps no path of its walks.
        problem, point = fit.problem, fit.mean
    track = follow(problem, point, progress, report=report)
    if track is None:
        raise EstimationError(
            "diverged", "The fitted trajectory cannot be followed through the record. Narrow the priors."
        )
    return Regression.of(Forcing(track, problem, point, progress, tied))


def _parabolas(run: Run, times: Floats, rng: np.random.Generator) -> Iterator[Floats]:
    """For each time, over the interval that ends there. Before the record a walk keeps its first value."""
    problem = run.members.problem
    # How rough the last stretch happened to be says little of the future.
    usual = {i: float(np.sqrt(np.mean(walk.sds(problem.record.times) ** 2))) for i, walk in problem.walks.items()}
    rows = WalkRows(problem.with_walks({i: replace(w, sd=usual[i], profile=None) for i, w in problem.walks.items()}))
    block, later = rows.holding(run.members.walks), times[times > problem.record.span]
    for time in times[: len(times) - len(later)]:
        yield run.past.parabolas[np.searchsorted(run.past.nodes, time)] if run.past else block[: rows.parabolas]
    nodes = np.append(problem.record.span, later)
    for batch in batches(len(later), rows.count * (rows.count + rows.draws)):
        for move in rows.moves(nodes[batch.start : batch.stop + 1])[1:]:
            block = move @ np.vstack([block, rng.standard_normal((rows.draws, block.shape[1]))])
            yield block[: rows.parabolas]


def run_on(
    run: Run, times: Floats, resets: Flags, rng: np.random.Generator, progress: Progress
) -> Iterator[tuple[slice, Floats]]:
    """From the members' states at `times[0]`: batches of times × observables × members.

    Counters restart after `resets`. With walks, every curve follows the observables,
    and `times` hold all nodes of the `past` from the first on.
    """
    problem, states, unknowns, _ = run.members
    if problem.bounds:
        problem = replace(problem, system=replace(problem.system, bounds=problem.bounds))
    members, process, rows = states.shape[1], problem.noise.total_process, WalkRows(problem)
    arguments = (
        problem.plant(_TOLERANCE),
        problem.lanes(),
        rows.linked(run.links, rows.parabolas),
        np.array(states, order="C"),
        np.ascontiguousarray(np.vstack([unknowns, np.zeros((rows.parabolas, members))])),
    )
    controls, walks = new_controls(-(-members // LANES)), _parabolas(run, times, rng)
    width = len(problem.system.observables) + len(problem.curves) * bool(problem.walks)
    for batch in batches(len(times), members * width):
        now, marks, done = times[batch], resets[batch], 0
        seen = np.empty((len(now), width, members))
        draws = rng.standard_normal((len(now), int(process.any(axis=0).sum()), members))
        added = np.array([next(walks) for _ in now]) if problem.walks else np.empty((len(now), 0, members))
        if batch.start == 0:
            # The first interval is empty: all that counts of its parabola is the end.
            ends = added[0].reshape(-1, 3, members)
            ends[:, 0], ends[:, 1:] = ends.sum(axis=1), 0
        while done < len(now):
            start, rest = times[max(batch.start + done - 1, 0)], slice(done, None)
            done += trace(
                *arguments, controls, process, draws[rest], added[rest], start, now[rest], marks[rest], seen[rest]
            )
            progress.tick()
        yield batch, seen


def _rows_between(problem: Problem, start: float, times: Floats) -> Floats:
    """The record's rows, continued at their usual spacing: where counters restart and noise enters."""
    record = problem.record
    if not (problem.system.counters or problem.noise.total_process.any() or problem.walks):
        return np.empty(0)
    count = max((times[-1] - record.span) / record.spacing + 1e-6, 0)
    spacing = record.spacing * max(count / _MOST_ROWS_AHEAD, 1)
    ahead = record.span + spacing * np.arange(1, int(min(count, _MOST_ROWS_AHEAD)) + 1)
    nearest = times[np.searchsorted(times, ahead - 1e-6 * spacing).clip(max=len(times) - 1)]
    rows = np.concatenate([record.times, np.where(np.abs(nearest - ahead) <= 1e-6 * spacing, nearest, ahead)])
    return np.asarray(rows[(rows >= start) & (rows <= times[-1])])


def _forecast(
    run: Run, start: float, times: Floats, restart: float, rng: np.random.Generator, progress: Progress
) -> tuple[Floats, Loss | None]:
    """Band × times × what `run_on` sees. Counters restart after each row; from `restart` on, after each time."""
    problem, states = run.members.problem, run.members.states
    rows, nodes = _rows_between(problem, start, times), run.past.nodes if run.past else np.empty(0)
    stops = np.unique(np.concatenate([[start], rows, times, nodes[(nodes >= start) & (nodes <= times[-1])]]))
    wanted = np.isin(stops, times)
    resets = np.where(stops < restart, np.isin(stops, rows), wanted)
    first, bands, lost = len(problem.system.observables), [], 0
    logged = [first + index for index in problem.walks if problem.curves[index].name in problem.system.positive]
    for batch, seen in run_on(run, stops, resets, rng, progress):
        seen[:, logged] = np.exp(np.minimum(seen[:, logged], 300))
        bands.append(sample_band(seen[wanted[batch]]))
        lost = int(np.isnan(seen[-1, 0]).sum())
    loss = Loss(lost, states.shape[1], problem.record.origin + times[-1]) if lost else None
    return np.concatenate(bands, axis=1), loss


def extended(
    seen: Floats, curves: list[Floats], members: Members, times: Times, seed: int, progress: Progress
) -> Outlook:
    """`seen`, and the curves that have walks, are for the times in the record. This adds the later ones."""
    problem, first = members.problem, seen.shape[2]
    if not len(beyond := times.beyond(problem)):
        return Outlook(times, seen, curves, None)
    ahead, loss = _forecast(
        Run(members, problem.links), problem.record.span, beyond, np.inf, generator(seed, 3), progress
    )
    curves = [
        np.hstack([band, ahead[:, :, first + i]]) if i in problem.walks else band for i, band in enumerate(curves)
    ]
    return Outlook(times, np.concatenate([seen, ahead[:, :, :first]], axis=1), curves, loss)


def _drawn(name: str, value: Value, problem: Problem, members: int, rng: np.random.Generator) -> Floats:
    if isinstance(value, float):
        return np.full(members, value)
    scalars = [scalar(name, value, name in problem.system.positive, bounded=False)]
    return np.asarray(natural(links_of(scalars, [-1]), draw(scalars, members, rng))[0])


def _from_inside(sample: Members, times: Floats, rng: np.random.Generator, progress: Progress) -> Run:
    """The members at the first of some times in the record, with whole paths for their walks."""
    problem, states, unknowns, walks = sample
    own, rows = len(states), problem.record.times
    if not (problem.curves or problem.noise.total_process.any()):
        # Members may belong to different optima, which no one linear model holds.
        stops = np.append(rows[rows < times[0]], times[0])
        start = Run(sample._replace(states=problem.starting_states(unknowns)), problem.links)
        *_, (_, seen) = run_on(start, stops, stops < times[0], rng, progress)
        return Run(sample._replace(states=problem.working_states(seen[-1, :own])), problem.links)
    regression = linearised(problem, unknowns.mean(axis=1), times if problem.walks else times[:1], progress)
    nodes = regression.track.cells.times
    first = np.searchsorted(nodes, times[:1])
    if not problem.walks:
        path = smoothed(regression, first)
        normal = matched_normal(path.means.shape[1], states.shape[1], rng)
        return Run(sample._replace(states=path.sample(np.arange(1), unknowns, normal)[0, :own]), problem.links)
    courses, parts = drawn_courses(regression, unknowns, rng), []
    for index, walk in regression.space.walks.items():
        values = courses.states[:, walk.rows.start]
        parts.append(TO_LEGENDRE @ np.stack([np.vstack([values[:1], values[:-1]]), courses.middles[index], values], 1))
    members = Members(problem, courses.states[first[0], :own], unknowns, courses.states[-1, own : own + len(walks)])
    return Run(members, problem.links, Past(nodes, np.concatenate(parts, axis=1)))


def predict_scenario(sample: Members, scenario: Scenario, model: Model, seed: int, progress: Progress) -> Outlook:
    """The scenario's changes take effect when its run starts. `model` is the expanded one."""
    problem, unknowns = sample.problem, sample.unknowns
    system, record, members = problem.system, problem.record, unknowns.shape[1]
    times, rng, run = Times.of(scenario.grid, problem), generator(seed, 2), Run(sample, problem.links)
    first = float(times.local[0])
    all_given = first < 0 or bool(scenario.initial and set(system.states) <= {*scenario.initial, *system.counters})
    if first < record.span and (problem.walks or not all_given):
        run = _from_inside(sample, np.union1d(times.local.clip(0, record.span), record.span), rng, progress)
    elif first > record.span and scenario.initial and not all_given:
        stops = np.union1d(_rows_between(problem, record.span, times.local[:1]), [record.span, first])
        *_, (_, seen) = run_on(run, stops, stops < first, rng, progress)
        run = run._replace(members=sample._replace(states=problem.working_states(seen[-1, : len(system.states)])))
    values = problem.natural_states(run.members.states * (not all_given))
    for name, value in scenario.initial.items():
        if not isinstance(value, str):
            values[system.states.index(name)] = _drawn(name, value, problem, members, rng)

    # Changed constants are further unknowns, which are loaded last and so prevail.
    changed = [_drawn(name, value, problem, members, rng) for name, value in scenario.constants.items()]
    estimated = natural(problem.links, unknowns)[problem.constant_places]
    constants = problem.known | dict(
        zip([*problem.constants, *scenario.constants], [*estimated, *changed], strict=True)
    )
    for name, value in scenario.initial.items():
        if isinstance(value, str):
            values[system.states.index(name)] = evaluate(parse(written_out(value, model)), constants)
    if scenario.events is not None:
        system = replace(system, amounts=tuple(amounts_of(scenario.events, model).values()))
        problem = replace(problem, system=system, changes=changes_of(scenario.events, model, record))
    rows = [*problem.links.rows, *map(system.constants.index, scenario.constants)]
    links = links_of([*problem.scalars, *(Scalar(name, 0.0, 1.0) for name in scenario.constants)], rows)
    known = {
        name: v
        for name, v in (problem.known | scenario.constants).items()
        if isinstance(v, float) and name in system.constants
    }
    start = first if scenario.initial or all_given else min(first, record.span)
    problem = replace(problem, drivers=drivers_of(system, record, known, start, float(times.local[-1])))
    changed_members = Members(
        problem, problem.working_states(values), np.vstack([unknowns, *changed]), run.members.walks
    )
    seen, lost = _forecast(Run(changed_members, links, run.past), start, times.local, first, rng, progress)
    mean, observables = unknowns.mean(axis=1), len(system.observables)
    root = (unknowns - mean[:, None]) / np.sqrt(members - 1)
    curves = [
        seen[:, :, observables + index] if curve.walk else curve_band(problem, index, times.local, mean, root, unknowns)
        for index, curve in enumerate(problem.curves)
    ]
    for name, ends in problem.bounds.items():
        curves[system.curves.index(name)] = within(curves[system.curves.index(name)], *ends)
    return Outlook(times, seen[:, :, :observables], curves, lost)
