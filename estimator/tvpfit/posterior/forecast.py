"""Run the whole mixture on with no more data: past the record, or under other initial states, constants and events."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tvpfit.arrays import Floats, batches
from tvpfit.basis.matern import TO_LEGENDRE
from tvpfit.draws import generator, matched_normal
from tvpfit.inference.smoother import drawn_paths, marginals
from tvpfit.model.tree import evaluate
from tvpfit.posterior.averages import with_averages
from tvpfit.posterior.bands import sample_band, series_band, within
from tvpfit.posterior.continuation import Past, moving_curves
from tvpfit.posterior.members import Draws, Members, for_quantiles
from tvpfit.posterior.normal_part import regression_with_nodes, trajectory_of
from tvpfit.posterior.runner import Runner, split_band
from tvpfit.posterior.subjects import as_subject, own_curves
from tvpfit.posterior.summary import Loss
from tvpfit.posterior.values import constants_of
from tvpfit.problem.counters import restarts_at
from tvpfit.problem.drivers import drivers_of
from tvpfit.problem.events import amounts_of, changes_of, lags_of, scattered_times
from tvpfit.problem.hypothesis import Hypothesis
from tvpfit.problem.priors import draw, links_of, natural, scalar
from tvpfit.problem.process_rows import with_plain_rows
from tvpfit.problem.times import Times
from tvpfit.progress import Progress
from tvpfit.solve.ensemble import Links
from tvpfit.spec.expansion import tree_of
from tvpfit.spec.experiment import Event, Scenario
from tvpfit.spec.parts import Value

_MOST_ROWS_AHEAD = 200_000
# So many random runs give their mean to a tenth of their sd.
_FOR_A_MEAN = 100
_NEW_SCATTER = "new scatter"


class Outlook(NamedTuple):
    """Bands over some times."""

    seen: Floats
    curves: list[Floats]
    loss: Loss | None


class _Start(NamedTuple):
    """Members at the time from which they are run."""

    members: Members
    time: float
    links: Links | None = None
    past: Past | None = None


def beyond_record(draws: Draws, times: Floats, seed: int, progress: Progress) -> Outlook:
    """At times after the last row. Counters go on restarting at the rows' usual spacing."""
    span = draws[0].hypothesis.record.span
    # The mixture shares its stream with the predictions, so that the two agree. The single pass has one of its own.
    rng = generator(seed, 2 if draws[0].continues else 3)
    starts = [_Start(members, span) for members in _enough(draws, times)]
    return _outlook(draws, starts, times, np.inf, rng, progress)


def predict_scenario(draws: Draws, scenario: Scenario, times: Times, seed: int, progress: Progress) -> Outlook:
    """The scenario's changes take effect when its run starts. Counters restart after each of its times."""
    rng = generator(seed, 2)
    enough = _enough(draws, times.local)
    if scenario.subject == "new":
        enough = for_quantiles(draws, len(times.local) + len(draws[0].hypothesis.record.times))
    if scenario.subject != "same":
        draws = enough = [as_subject(members, scenario.subject, rng) for members in enough]
    starts = [_under_scenario(members, scenario, times.local, rng, progress) for members in enough]
    seen, curves, loss = _outlook(draws, starts, times.local, float(times.local[0]), rng, progress)
    hypothesis = draws[0].hypothesis
    curves = with_averages(own_curves(hypothesis, curves, seen), draws, times.local, seed, progress)
    for name, ends in hypothesis.run.bounds.items():
        index = hypothesis.system.curves.index(name)
        curves[index] = within(curves[index], *ends)
    return Outlook(seen, curves, loss)


def typical_run(draws: Draws, times: Floats, seed: int, progress: Progress) -> Floats:
    """Times × observables: the typical subject at its best estimate, under the conditions of this run."""
    rng = generator(seed, 2)
    heaviest = draws[0]
    members = heaviest.only(slice(1))._replace(points=heaviest.points.mean(axis=1, keepdims=True))
    members = as_subject(members, "typical", rng)
    if members.hypothesis.has_random_states or times[-1] > members.hypothesis.record.span:
        members = members.repeated(_FOR_A_MEAN)
    start = _under_scenario(members, Scenario(grid=[0], subject="typical"), times, rng, progress)
    return np.asarray(_outlook([members], [start], times, np.inf, rng, progress).seen[0])


def _enough(draws: Draws, times: Floats) -> Draws:
    """A random future may have long tails, as one with jumps has."""
    record = draws[0].hypothesis.record
    if not (draws[0].continues and times[-1] > record.span and any(moving_curves(each, times[-1]) for each in draws)):
        return draws
    stops = len(times) + (times[-1] - min(times[0], record.span)) / record.spacing
    if times[0] < record.span:
        stops += len(record.times)
    return for_quantiles(draws, 3 * stops)


def _outlook(
    draws: Draws, starts: Sequence[_Start], times: Floats, restart: float, rng: np.random.Generator, progress: Progress
) -> Outlook:
    """Counters restart after each row; and from the time `restart` on, after each of the `times` instead."""
    runners = []
    for members, start, links, past in starts:
        rows = _rows_between(members, start, times)
        nodes = past.nodes[(past.nodes >= start) & (past.nodes <= times[-1])] if past else np.empty(0)
        stops = np.unique(np.concatenate([[start], rows, times, nodes, _scattered(members, start, times[-1])]))
        after_times = np.outer(np.isin(stops, times), members.hypothesis.system.counted)
        restarts = np.where((stops < restart)[:, None], restarts_at(members.hypothesis, stops, rows), after_times)
        runners.append(Runner(members, stops, restarts, rng, progress, links, past))

    count = sum(each.members.size for each in starts)
    pieces = []
    for batch in batches(len(times), count * runners[0].width):
        drawn = np.concatenate([runner.at(times[batch]) for runner in runners], axis=2)
        pieces.append(sample_band(drawn))
    hypothesis = draws[0].hypothesis
    seen, curves = split_band(hypothesis, np.concatenate(pieces, axis=1))
    if len(draws) == 1:
        curves = _with_exact_series(draws[0], curves, times)
    lost = int(np.isnan(drawn[-1, 0]).sum())
    return Outlook(seen, curves, Loss(lost, count, hypothesis.record.origin + times[-1]) if lost else None)


def _scattered(members: Members, start: float, stop: float) -> Floats:
    """Each event that scatters needs a stop of its own, to get a draw of its own."""
    times = members.hypothesis.run.scattered_times
    return np.asarray(times[(times >= start) & (times <= stop)])


def _run_until(
    members: Members, rows: Floats, start: float, stop: float, rng: np.random.Generator, progress: Progress
) -> Members:
    """With their states at `stop`, before any counter restarts there."""
    stops = np.unique(np.concatenate([[start, stop], rows, _scattered(members, start, stop)]))
    restarts = restarts_at(members.hypothesis, stops, rows) & (stops < stop)[:, None]
    return members._replace(states=Runner(members, stops, restarts, rng, progress).states_at_end())


def _with_exact_series(members: Members, curves: list[Floats], times: Floats) -> list[Floats]:
    """A curve that is one series throughout has a smooth band, from the members' mean and covariance."""
    mean = members.points.mean(axis=1)
    factor = (members.points - mean[:, None]) / np.sqrt(members.size - 1)
    moving = moving_curves(members, times[-1])
    return [
        band
        if index in moving
        else series_band(members.hypothesis.unknowns, index, times, mean, factor, members.points)
        for index, band in enumerate(curves)
    ]


def _rows_between(members: Members, start: float, times: Floats) -> Floats:
    """The record's rows, continued at their usual spacing: where counters restart and noise enters."""
    hypothesis = members.hypothesis
    record = hypothesis.record
    if not (hypothesis.system.counters or hypothesis.process_noise.any() or moving_curves(members, times[-1])):
        return np.empty(0)
    count = max((times[-1] - record.span) / record.spacing + 1e-6, 0)
    spacing = record.spacing * max(count / _MOST_ROWS_AHEAD, 1)
    ahead = record.span + spacing * np.arange(1, int(min(count, _MOST_ROWS_AHEAD)) + 1)
    # A row that is one of the times but for rounding becomes exactly that.
    nearest = times[np.searchsorted(times, ahead - 1e-6 * spacing).clip(max=len(times) - 1)]
    rows = np.concatenate([record.times, np.where(np.abs(nearest - ahead) <= 1e-6 * spacing, nearest, ahead)])
    return np.asarray(rows[(rows >= start) & (rows <= times[-1])])


def _under_scenario(
    members: Members, scenario: Scenario, times: Floats, rng: np.random.Generator, progress: Progress
) -> _Start:
    hypothesis = members.hypothesis
    run = hypothesis.run
    system = run.system
    span = run.record.span
    first = float(times[0])
    all_given = first < 0 or bool(scenario.initial and set(system.states) <= {*scenario.initial, *system.counters})

    begins_afresh = scenario.subject != "same"
    if begins_afresh and not scenario.initial:
        first = min(first, 0.0)

    past = None
    if first < span and (hypothesis.processes or not (all_given or begins_afresh)):
        scattered = scattered_times(scenario.events or [], run.record)
        inside = np.concatenate([times, scattered[scattered > first], [first, span]]).clip(0, span)
        members, past = _inside_record(members, np.unique(inside), rng, progress)
    elif first > span and scenario.initial and not (all_given or begins_afresh):
        members = _run_until(members, _rows_between(members, span, times[:1]), span, first, rng, progress)

    states = run.natural_states(members.states * (not all_given))
    for name, value in scenario.initial.items():
        if not isinstance(value, str):
            states[system.states.index(name)] = _drawn(name, value, hypothesis, members.size, rng)
    changed = {name: _drawn(name, value, hypothesis, members.size, rng) for name, value in scenario.constants.items()}
    constants = constants_of(hypothesis, members.points) | changed
    for name, value in scenario.initial.items():
        if isinstance(value, str):
            states[system.states.index(name)] = evaluate(tree_of(value, run.request.system), constants)

    start = first if scenario.initial or all_given else min(first, span)
    hypothesis = _with_scenario_drivers(hypothesis, scenario, start, float(times[-1]))
    if begins_afresh:
        not_given = [state not in scenario.initial for state in system.states]
        first_values = dict(zip(hypothesis.processes, past.first_values(), strict=True)) if past else {}
        fresh = hypothesis.unknowns.starting_states(members.points, first_values, changed)
        states[not_given] = run.natural_states(fresh)[not_given]
    # Changed constants are further unknowns, which are loaded last and so prevail.
    links = with_plain_rows(hypothesis.unknowns.links, [system.constants.index(name) for name in changed])
    members = members._replace(
        hypothesis=hypothesis,
        points=np.vstack([members.points, *changed.values()]),
        states=run.working_states(states),
    )
    return _Start(members, start, links, past)


def _with_scenario_drivers(hypothesis: Hypothesis, scenario: Scenario, start: float, stop: float) -> Hypothesis:
    """With the scenario's events, and with the times at which its equations jump."""
    if scenario.events is not None:
        hypothesis = with_new_events(hypothesis, scenario.events)
    run = hypothesis.run
    constants = run.known | scenario.constants
    known = {name: value for name in run.system.constants if isinstance(value := constants.get(name), float)}
    return hypothesis.with_run(drivers=drivers_of(run.system, run.record, known, start, stop))


def with_new_events(hypothesis: Hypothesis, events: list[Event]) -> Hypothesis:
    """In place of the run's. No data speak of how these scatter, so a runner draws that as it goes."""
    run = hypothesis.run
    model = run.request.system
    scatters = {number: event.scatter for number, event in enumerate(events)}
    redrawn = {f"{_NEW_SCATTER} {number}": share for number, share in scatters.items() if isinstance(share, float)}
    system = replace(
        run.system,
        constants=(*run.system.constants, *redrawn),
        amounts=amounts_of(events, model, _NEW_SCATTER),
        lags=lags_of(events, model),
    )
    changes = changes_of(events, model, run.record, _NEW_SCATTER)
    times = scattered_times(events, run.record)
    return hypothesis.with_run(system=system, changes=changes, scattered_times=times, redrawn=redrawn)


def _drawn(name: str, value: Value, hypothesis: Hypothesis, count: int, rng: np.random.Generator) -> Floats:
    if isinstance(value, float):
        return np.full(count, value)
    scalars = [scalar(name, value, name in hypothesis.system.positive, bounded=False)]
    return np.asarray(natural(links_of(scalars, [-1]), draw(scalars, count, rng))[0])


def _inside_record(
    members: Members, times: Floats, rng: np.random.Generator, progress: Progress
) -> tuple[Members, Past | None]:
    """The members at the first of some times in the record, with whole paths for their Gaussian processes."""
    hypothesis = members.hypothesis
    own = len(hypothesis.system.states)
    if not hypothesis.has_random_states:
        rows = hypothesis.record.times
        at_origin = members._replace(states=hypothesis.unknowns.starting_states(members.points))
        return _run_until(at_origin, rows[rows < times[0]], 0.0, float(times[0]), rng, progress), None

    trajectory = trajectory_of(members, progress)
    regression = regression_with_nodes(hypothesis, trajectory, times if hypothesis.processes else times[:1], progress)
    linearisation = regression.linearisation
    first = np.searchsorted(linearisation.nodes, times[:1])
    if not hypothesis.processes:
        states = marginals(regression, first)
        normal = matched_normal(states.means.shape[1], members.size, rng)
        return members._replace(states=states.sample(np.arange(1), members.points, normal)[0, :own]), None

    paths = drawn_paths(regression, members.points, rng)
    blocks = regression.space.processes.items()
    parabolas = [TO_LEGENDRE @ paths.thirds(index, block.rows.start) for index, block in blocks]
    members = members._replace(
        states=linearisation.working_states[first[0], :, None] + paths.states[first[0], :own],
        process_states=paths.states[-1, own : own + len(members.process_states)],
    )
    return members, Past(linearisation.nodes, np.concatenate(parabolas, axis=1))
