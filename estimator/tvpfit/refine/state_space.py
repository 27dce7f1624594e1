"""All that is random in the linear model about a track, as the states of one Kalman filter.

The states are the model's own, then each walk's, then each column's drift. They start at exactly 0: how a walk or a
drift begins is left to further columns, with standard normal weights. A wide starting covariance would cost the
smoother most of its digits.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tvpfit.arrays import Floats, Ints
from tvpfit.basis.walk import Intervals, Strides
from tvpfit.problem.problem import Problem
from tvpfit.refine.forcing import Batch
from tvpfit.refine.linearise import Track
from tvpfit.refine.passes import Adjoint, Kalman, couple, find_gains, look_back, respond
from tvpfit.solve.ensemble import ABSOLUTE, RELATIVE

_NO_NODES = np.empty(0, dtype=np.int64)


class Coupling(NamedTuple):
    """One walk among the states."""

    rows: slice
    intervals: Intervals
    strides: Strides
    sds: Floats  # by interval
    noise: Floats  # nodes × states × states


@dataclass(frozen=True)
class StateSpace:
    kalman: Kalman
    variances: Floats  # of the readings, by slot
    covariances: Floats  # nodes × states × states, before the node's cells; no rows if the states are certain
    starts: Floats  # states × the further columns
    walks: dict[int, Coupling]  # by curve
    drifts: dict[int, int]  # column → state
    # Variances that enter single states before each node: 2 × nodes × states, by process noise that is absolute or
    # relative. A drift's count as absolute.
    kicks: Floats

    def respond(self, batches: Iterable[Batch], starts: Floats, kept: Ints = _NO_NODES) -> tuple[Floats, Floats]:
        """Innovations by slot, and the filter's errors at the `kept` nodes, for columns that begin at `starts`."""
        rows, shots = np.empty((len(self.variances), starts.shape[1])), np.empty((len(kept), *starts.shape))
        errors, places = np.stack([starts, starts]), np.full(len(self.kalman.transitions) if len(kept) else 0, -1)
        places[kept] = np.arange(len(kept))
        for batch in batches:
            respond(self.kalman, *batch, errors, rows, places, shots)
        return rows, shots

    def look_back(self, rows: Floats) -> Adjoint:
        nodes, states = self.kalman.transitions.shape[:2]
        pulls, weights = np.zeros((nodes, states, rows.shape[1])), np.zeros((nodes, states, states))
        adjoint = Adjoint(pulls, weights, np.empty(rows.shape), np.empty(len(rows)))
        look_back(self.kalman, np.ascontiguousarray(rows), adjoint, np.empty((states, states)), np.zeros(states))
        return adjoint


def _process_kicks(problem: Problem, track: Track, elapsed: Floats) -> Floats:
    absolute, relative = problem.noise.total_process[[ABSOLUTE, RELATIVE], None] ** 2 * elapsed[:, None]
    squares, logged = track.tape.path**2, problem.system.logged
    absolute[:, logged] = np.log1p(absolute[:, logged] / squares[:, logged])
    return np.array([absolute, np.where(logged, relative, relative * squares)])


def state_space(problem: Problem, track: Track) -> StateSpace:
    cells, tape, noise, own = track.cells, track.tape, problem.noise, len(problem.system.states)
    variances = np.repeat(noise.observation**2, problem.record.counts)
    if problem.record.special:
        variances = np.where(np.isnan(track.readings.variances), variances, track.readings.variances)
    if not problem.is_stochastic:
        kalman = Kalman(
            cells.starts, cells.slots, tape.transitions, tape.slopes, np.empty((0, own)), np.sqrt(variances)
        )
        return StateSpace(kalman, variances, np.empty((0, own, own)), np.empty((own, 0)), {}, {}, np.empty((2, 0, own)))

    first = own + sum(walk.order for walk in problem.walks.values())
    drifts = {column: first + row for row, column in enumerate(np.flatnonzero(noise.drift).tolist())}
    nodes, states, elapsed = len(cells.times), first + len(drifts), np.diff(cells.times, prepend=0.0)
    transitions, covariances = np.zeros((nodes, states, states)), np.zeros((nodes, states, states))
    slopes, starts = np.zeros((len(variances), states)), np.zeros((states, states - own))
    transitions[:, :own, :own], slopes[:, :own] = tape.transitions[:, :, :own], tape.slopes[:, :own]
    walks, first = {}, own
    for index, walk in problem.walks.items():
        rows, intervals = slice(first, first := first + walk.order), track.intervals(walk)
        strides, sds, added = walk.strides(intervals), walk.sds(intervals.middles), np.zeros(covariances.shape)
        couple(track.value_effects[index], rows.start, intervals.kinds, tuple(strides), transitions, added)  # type: ignore[arg-type]
        added *= (sds**2)[:, None, None]
        covariances += added
        slopes[:, rows.start] = track.effects(index)[1]
        starts[rows, rows.start - own : rows.stop - own] = walk.start_root()
        # A model that starts at rest does so under the walk's first value.
        starts[:own] += np.outer(track.effects(index)[0][0, :, 0], starts[rows.start])
        walks[index] = Coupling(rows, intervals, strides, sds, added)
    kicks = np.zeros((2, nodes if drifts or noise.total_process.any() else 0, states))
    if noise.total_process.any():
        kicks[:, :, :own] = _process_kicks(problem, track, elapsed)
    for column, row in drifts.items():
        sd, lasted = noise.drift[column] * noise.observation[column], elapsed / noise.memory[column]
        transitions[:, row, row], kicks[ABSOLUTE, :, row] = np.exp(-lasted), -(sd**2) * np.expm1(-2 * lasted)
        slopes[:, row], starts[row, row - own] = cells.columns == column, sd
    if kicks.size:
        covariances[:, np.arange(states), np.arange(states)] += kicks.sum(axis=0)
    kalman = Kalman(cells.starts, cells.slots, transitions, slopes, np.empty(slopes.shape), np.empty(len(variances)))
    find_gains(kalman, variances, covariances, np.zeros((2, states, states)))
    return StateSpace(kalman, variances, covariances, starts, walks, drifts, kicks)
