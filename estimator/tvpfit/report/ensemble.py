"""The two documents that list a run's quantities by name: the filter's history, and the ensemble."""

import numpy as np

from tvpfit.arrays import Floats
from tvpfit.filter.ensemble_filter import EnsembleFilter
from tvpfit.posterior.bands import linked_band, log_normal_band
from tvpfit.posterior.members import Draws, Members
from tvpfit.posterior.summary import Summary
from tvpfit.problem.hypothesis import Hypothesis
from tvpfit.problem.implied import is_hidden
from tvpfit.problem.population import is_typical
from tvpfit.problem.process_rows import ProcessRows
from tvpfit.spec.result import Ensemble, History, Residuals

_MOST_RESIDUALS = 5_000


def _offsets(hypothesis: Hypothesis) -> Floats:
    """Unknowns × 1: change points are reported in the user's time, not since the origin."""
    offsets = np.zeros((hypothesis.unknowns.count, 1))
    for index, curve in enumerate(hypothesis.curves):
        if curve.basis.jumps:
            offsets[hypothesis.unknowns.shape(index)] = hypothesis.record.origin
    return offsets


def history_of(summary: Summary, run: EnsembleFilter) -> History:
    record = summary.hypothesis.record
    hypothesis = run.hypothesis
    system = hypothesis.system
    nodes = run.kept_nodes[run.kept_nodes < run.nodes_done]
    means, sds = run.log.history[: len(nodes)].transpose(2, 1, 0).copy()

    # From working coordinates to natural units.
    logged = np.flatnonzero(system.logged).tolist()
    rows = {name: row for row, name in enumerate([*system.states, *hypothesis.unknowns.names])}
    for index in hypothesis.processes:
        name = hypothesis.curves[index].name
        rows[name] = len(run.ensemble) + index
        if name in system.positive:
            logged.append(rows[name])
    means[logged], sds[logged] = log_normal_band(means[logged], sds[logged])[:2]
    unknowns = slice(len(system.states), len(system.states) + hypothesis.unknowns.count)
    means[unknowns], sds[unknowns] = linked_band(hypothesis.unknowns.links, means[unknowns], sds[unknowns])[:2]
    means[unknowns] += _offsets(hypothesis)
    rows = {name: row for name, row in rows.items() if not (is_hidden(name) or is_typical(name))}

    residuals = {}
    for (name, series), standardised in zip(record.columns.items(), summary.residuals, strict=True):
        kept = slice(None, None, -(-len(standardised) // _MOST_RESIDUALS))
        residuals[name] = Residuals(
            t=(record.origin + series.times[kept]).tolist(),
            observed=series.values[kept].tolist(),
            standardised=standardised[kept].tolist(),
        )
    return History(
        t=(record.origin + record.times[nodes]).tolist(),
        mean={name: means[row].tolist() for name, row in rows.items()},
        sd={name: sds[row].tolist() for name, row in rows.items()},
        rows=record.rows,
        thinned=len(nodes) < len(record.times) or max(map(len, summary.residuals)) > _MOST_RESIDUALS,
        residuals=residuals,
    )


def ensemble_of(draws: Draws) -> Ensemble:
    """Of the whole mixture, under the names of its heaviest form."""
    heaviest = draws[0]
    hypothesis = heaviest.hypothesis
    sample = np.hstack([_rows_of(members, heaviest) for members in draws])
    names = [*hypothesis.system.states, *hypothesis.unknowns.names]
    names += [hypothesis.curves[index].name for index in hypothesis.processes]
    sample = sample[[not is_hidden(name) for name in names]]
    names = [name for name in names if not is_hidden(name)]
    document = Ensemble(
        t=hypothesis.record.origin + hypothesis.record.span,
        names=names,
        members=[],
        mean=sample.mean(axis=1).tolist(),
        covariance=np.atleast_2d(np.cov(sample)).tolist(),
    )
    # Listing and checking millions of numbers in one call would stop all other threads. A finite mean vouches for them.
    return document.model_copy(update={"members": [member.tolist() for member in sample.T]})


def _rows_of(members: Members, heaviest: Members) -> Floats:
    """The states, the unknowns, and the last value of each curve that has a Gaussian process in the heaviest form."""
    own = members.hypothesis
    wanted = heaviest.hypothesis
    values = own.unknowns.natural(members.points)
    last_values = []
    for index in wanted.processes:
        last = own.curves[index].basis.values(own.record.times[-1:], values[own.unknowns.places[index]])[0]
        if index in own.processes:
            rows = ProcessRows(own.processes)
            last = last + members.process_states[rows.states[index].start - rows.parabolas]
        last_values.append(np.exp(last) if own.curves[index].name in own.system.positive else last)
    if members is not heaviest:
        curves = [_in_form_of(heaviest, members, values, index) for index in range(len(own.curves))]
        values = np.vstack([values[: own.unknowns.constants.stop], *curves])
    return np.vstack([own.run.natural_states(members.states), values + _offsets(wanted), *last_values])


def _in_form_of(heaviest: Members, members: Members, values: Floats, index: int) -> Floats:
    """The parameters with which the heaviest form comes nearest to each member's curve.

    A period or change points are borrowed from a member of that form. A Gaussian process counts with its mean path.
    """
    own = members.hypothesis
    unknowns = heaviest.hypothesis.unknowns
    curve = unknowns.curves[index]
    if own.curves[index].basis == curve.basis and (index in own.processes) == (index in heaviest.hypothesis.processes):
        return values[own.unknowns.places[index]]
    times = np.linspace(0, own.record.span, 4 * curve.basis.size + 100)
    drawn = own.curves[index].basis.values(times, values[own.unknowns.places[index]])
    for sign, part in ((1, members), (-1, heaviest)):
        if part.trajectory and index in part.trajectory.paths:
            drawn = drawn + sign * part.trajectory.paths[index].at(times)[:, None]
    shapes = unknowns.natural(heaviest.points)[unknowns.shape(index)]
    coefficients = curve.nearest_coefficients(times, drawn, shapes.mean(axis=1))
    return np.vstack([coefficients, shapes[:, np.arange(members.size) % heaviest.size]])
