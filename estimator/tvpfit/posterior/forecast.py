"""Run the ensemble on, with no more data: past the record, or under other initial states and constants."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tvpfit.arrays import Flags, Floats
from tvpfit.compiled import LANES
from tvpfit.draws import generator, matched_normal
from tvpfit.posterior.bands import batches, curve_band, sample_band
from tvpfit.posterior.posterior import Loss, Members
from tvpfit.problem.drivers import drivers_of
from tvpfit.problem.priors import Scalar, draw, links_of, natural, scalar
from tvpfit.problem.problem import Problem
from tvpfit.problem.times import Times
from tvpfit.progress import Progress
from tvpfit.refine.smooth import smoothed
from tvpfit.solve.ensemble import Links, trace
from tvpfit.solve.integrate import new_controls
from tvpfit.spec.parts import Scenario, Value

_TOLERANCE = 1e-7
_MOST_ROWS_AHEAD = 200_000


def run_on(
    problem: Problem,
    links: Links,
    states: Floats,
    unknowns: Floats,
    times: Floats,
    resets: Flags,
    rng: np.random.Generator,
    progress: Progress,
) -> Iterator[tuple[slice, Floats]]:
    """From `states` at `times[0]`: batches of times × observables × members. Counters restart after `resets`."""
    members, process = states.shape[1], problem.noise.total_process
    arguments = (
        problem.plant(_TOLERANCE),
        problem.lanes(),
        links,
        np.array(states, order="C"),
        np.ascontiguousarray(unknowns),
    )
    controls, observables = new_controls(-(-members // LANES)), len(problem.system.observables)
    for batch in batches(len(times), members * observables):
        now, marks, done = times[batch], resets[batch], 0
        seen = np.empty((len(now), observables, members))
        draws = rng.standard_normal((len(now), int(process.any(axis=0).sum()), members))
        while done < len(now):
            start = times[max(batch.start + done - 1, 0)]
            done += trace(*arguments, controls, process, draws[done:], start, now[done:], marks[done:], seen[done:])
            progress.tick()
        yield batch, seen


def _rows_between(problem: Problem, start: float, times: Floats) -> Floats:
    """The record's rows, continued at their usual spacing: where counters restart and process noise enters."""
    record = problem.record
    if not (problem.system.counters or problem.noise.total_process.any()):
        return np.empty(0)
    count = max((times[-1] - record.span) / record.spacing + 1e-6, 0)
    spacing = record.spacing * max(count / _MOST_ROWS_AHEAD, 1)
    ahead = record.span + spacing * np.arange(1, int(min(count, _MOST_ROWS_AHEAD)) + 1)
    nearest = times[np.searchsorted(times, ahead - 1e-6 * spacing).clip(max=len(times) - 1)]
    rows = np.concatenate([record.times, np.where(np.abs(nearest - ahead) <= 1e-6 * spacing, nearest, ahead)])
    return np.asarray(rows[(rows >= start) & (rows <= times[-1])])


def forecast(
    problem: Problem,
    links: Links,
    states: Floats,
    unknowns: Floats,
    start: float,
    times: Floats,
    rng: np.random.Generator,
    progress: Progress,
    times_are_rows: bool = False,
) -> tuple[Floats, Loss | None]:
    """Band × times × observables."""
    rows = _rows_between(problem, start, times)
    stops = np.unique(np.concatenate([[start], rows, times]))
    wanted = np.isin(stops, times)
    resets = wanted | (np.isin(stops, rows) & (stops < times[0])) if times_are_rows else np.isin(stops, rows)
    bands, lost = [], 0
    for batch, seen in run_on(problem, links, states, unknowns, stops, resets, rng, progress):
        bands.append(sample_band(seen[wanted[batch]]))
        lost = int(np.isnan(seen[-1, 0]).sum())
    loss = Loss(lost, states.shape[1], problem.record.origin + times[-1]) if lost else None
    return np.concatenate(bands, axis=1), loss


def extended(seen: Floats, members: Members, times: Times, seed: int, progress: Progress) -> tuple[Floats, Loss | None]:
    """`seen`, which is for the times in the record, with a forecast for the later ones."""
    problem = members.problem
    if not len(beyond := times.beyond(problem)):
        return seen, None
    start, rng = problem.record.span, generator(seed, 3)
    ahead, loss = forecast(problem, problem.links, members.states, members.unknowns, start, beyond, rng, progress)
    return np.concatenate([seen, ahead], axis=1), loss


class Outlook(NamedTuple):
    """The bands of one scenario."""

    times: Times
    seen: Floats
    curves: list[Floats]
    loss: Loss | None


def _drawn(name: str, value: Value, problem: Problem, members: int, rng: np.random.Generator) -> Floats:
    if isinstance(value, float):
        return np.full(members, value)
    scalars = [scalar(name, value, name in problem.system.positive, bounded=False)]
    return np.asarray(natural(links_of(scalars, [-1]), draw(scalars, members, rng))[0])


def predict_scenario(sample: Members, scenario: Scenario, seed: int, progress: Progress) -> Outlook:
    """The scenario's changes take effect when its run starts."""
    problem, states, unknowns = sample
    system, record, members = problem.system, problem.record, states.shape[1]
    times, rng, mean = Times.of(scenario.grid, problem), generator(seed, 2), unknowns.mean(axis=1)
    first = float(times.local[0])
    all_given = first < 0 or bool(scenario.initial and set(system.states) <= {*scenario.initial, *system.counters})
    if all_given:
        states = np.zeros_like(states)
    elif first < record.span:
        normal = matched_normal(len(states), members, rng)
        states = smoothed(problem, mean, times.local[:1], progress).sample(slice(None), unknowns, normal)[0]
    elif first > record.span and scenario.initial:
        stops = np.union1d(_rows_between(problem, record.span, times.local[:1]), [record.span, first])
        *_, (_, seen) = run_on(problem, problem.links, states, unknowns, stops, stops < first, rng, progress)
        states = problem.working_states(seen[-1, : len(states)])
    values = problem.natural_states(states)
    for name, value in scenario.initial.items():
        values[system.states.index(name)] = _drawn(name, value, problem, members, rng)

    # Changed constants are further unknowns, which are loaded last and so prevail.
    changed = [_drawn(name, value, problem, members, rng) for name, value in scenario.constants.items()]
    rows = [*problem.links.rows, *map(system.constants.index, scenario.constants)]
    links = links_of([*problem.scalars, *(Scalar(name, 0.0, 1.0) for name in scenario.constants)], rows)
    known = {
        name: v
        for name, v in (problem.known | scenario.constants).items()
        if isinstance(v, float) and name in system.constants
    }
    start = first if scenario.initial or all_given else min(first, record.span)
    problem = replace(problem, drivers=drivers_of(system, record, known, start, float(times.local[-1])))
    start_states, all_unknowns = problem.working_states(values), np.vstack([unknowns, *changed])
    seen, lost = forecast(
        problem, links, start_states, all_unknowns, start, times.local, rng, progress, times_are_rows=True
    )
    root = (unknowns - mean[:, None]) / np.sqrt(members - 1)
    curves = [curve_band(problem, index, times.local, mean, root, unknowns) for index in range(len(problem.curves))]
    return Outlook(times, seen, curves, lost)
