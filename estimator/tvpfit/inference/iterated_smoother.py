"""The innermost level: for one run at given unknowns, linearise, smooth, and linearise again about the result.

This is the iterated extended Kalman smoother, which is Gauss-Newton on the states (Bell, 1994). Every interval starts
from its smoothed state, so no error has the whole record to grow in.
"""

from dataclasses import replace

import numpy as np

from tvpfit.arrays import Floats
from tvpfit.basis.matern import Path
from tvpfit.inference.design import Design
from tvpfit.inference.linearise import Effort, Trajectory
from tvpfit.inference.regression import Regression, regression_at, regression_on
from tvpfit.inference.smoother import smoothed_paths
from tvpfit.problem.record import Series

# The linear model says little of a logarithm that moves further than this.
_LONGEST_LOG_STEP = 2.0
# The least share of a move that is taken when moves overshoot.
_LEAST_SHARE = 0.2


def negligible_gain(regression: Regression) -> float:
    """In log likelihood. It grows with the record, as each row adds its own error of integration."""
    return 0.02 + 1e-4 * len(regression.readings.variances)


def relinearised(here: Regression, point: Floats, most_passes: int) -> Regression | None:
    """The run's regression at `point`, with its random states at their most probable. None if it cannot be followed."""
    hypothesis = here.hypothesis
    if here.design.is_screening:
        return regression_on(Design(here.linearisation, hypothesis.unknowns, point), hypothesis)
    if not hypothesis.has_random_states:
        return _regression_near(here, Trajectory(point, sizes=here.linearisation.sizes))

    # A pass that loses this much of what the linear model promised has gone too far.
    slack = 250 * negligible_gain(here)
    share = 1.0
    last_change = None
    reached = None
    for _ in range(most_passes):
        promised = here.log_likelihood(point)
        change = _smoothed_change(here, here.column_weights(point))
        share = _next_share(here, share, change, last_change)
        there = _regression_near(here, _moved(here, point, share * change))
        if there is None or there.log_likelihood(point) < promised - slack:
            share /= 3
            there = _regression_near(here, _moved(here, point, share * change))
        if there is None:
            break
        error = abs(there.log_likelihood(point) - promised) / share
        if error < negligible_gain(here):
            return there
        here = reached = replace(there, linearisation_error=error)
        last_change = change
    return reached


def perturbed(here: Regression, step: Floats) -> Regression | None:
    """After a small step of the unknowns, with the random states moved along to first order: for finite differences."""
    point = here.point + step
    if not here.hypothesis.has_random_states:
        return relinearised(here, point, 1)
    there = _regression_near(here, _moved(here, point, _smoothed_change(here, np.append(-step, 0.0))))
    return there and replace(there, linearisation_error=here.linearisation_error)


def smoothed_trajectory(here: Regression, point: Floats) -> Trajectory:
    """The trajectory that the linear model finds most probable at `point`."""
    if not here.hypothesis.has_random_states:
        return Trajectory(point, sizes=here.linearisation.sizes)
    return _moved(here, point, _smoothed_change(here, here.column_weights(point)))


def present_trajectory(here: Regression) -> Trajectory:
    """The trajectory that the run is linearised about, with the states whether or not they are random."""
    return _moved(here, here.point, np.zeros(_present(here).shape))


def _regression_near(here: Regression, trajectory: Trajectory) -> Regression | None:
    """A wild trial may not take far more steps than the trajectory that it came from."""
    linearisation = here.linearisation
    effort: Effort = linearisation.effort._replace(most_steps=10 * linearisation.steps + 4_000)
    return regression_at(here.hypothesis, trajectory, linearisation.progress, effort)


def _present(here: Regression) -> Floats:
    """The linearisation as a table with a row for each node: the states, then each process's value and middle value."""
    offsets = here.linearisation.sensitivities.offsets
    columns = [here.linearisation.working_states]
    for index in here.hypothesis.processes:
        constant, _, quadratic, end = (offsets[:, index] + np.zeros((len(columns[0]), 1))).T
        columns.append(np.column_stack([end, constant - quadratic / 2]))
    return np.hstack(columns)


def _smoothed_change(here: Regression, column_weights: Floats) -> Floats:
    """From the linearisation to the smoothed paths, laid out as `_present` is."""
    paths = smoothed_paths(here, column_weights[:, None])
    own = len(here.hypothesis.system.states)
    columns = [paths.states[:, :own, 0]]
    for index, block in here.space.processes.items():
        columns += [paths.states[:, block.rows.start], paths.middles[index]]
    change = np.hstack(columns)
    # With the residuals, the smoother counts each process from 0.
    change[:, own:] -= column_weights[-1] * _present(here)[:, own:]
    return change


def _moved(here: Regression, point: Floats, change: Floats) -> Trajectory:
    hypothesis = here.hypothesis
    nodes = here.linearisation.nodes
    own = len(hypothesis.system.states)
    logged = np.flatnonzero(hypothesis.system.logged)
    change[:, logged] = change[:, logged].clip(-_LONGEST_LOG_STEP, _LONGEST_LOG_STEP)
    table = _present(here) + change
    states = Series(nodes, hypothesis.run.natural_states(table[:, :own].T).T)
    paths = {
        index: Path(nodes, table[:, own + 2 * number], table[:, own + 2 * number + 1])
        for number, index in enumerate(hypothesis.processes)
    }
    return Trajectory(point, states, paths, here.linearisation.sizes)


def _next_share(here: Regression, share: float, change: Floats, last_change: Floats | None) -> float:
    """How much of a change to take. By Aitken's rule, a change that undoes the last one shows that both overshot."""
    hypothesis = here.hypothesis
    own = len(hypothesis.system.states)
    if last_change is not None and last_change.shape == change.shape:
        swings = [hypothesis.curves[index].level.swing for index in hypothesis.processes]
        scales = np.append(np.where(hypothesis.system.logged, 1.0, hypothesis.run.spreads), np.repeat(swings, 2))
        now = (change / scales).ravel()
        before = (last_change / scales).ravel()
        kept = float(now @ before / (before @ before + 1e-300))
        share = min(max(share / max(1 - kept, 0.5), _LEAST_SHARE), 1.0)
    for number, index in enumerate(hypothesis.processes):
        if hypothesis.curves[index].name in hypothesis.system.positive:
            longest = np.abs(change[:, own + 2 * number]).max()
            share = min(share, _LONGEST_LOG_STEP / max(longest, _LONGEST_LOG_STEP))
    return share
