"""A part of the mixture that is a sample of the unknowns: its bands come from the trajectories of its draws."""

import numpy as np

from tvpfit.arrays import Floats, batches
from tvpfit.draws import generator
from tvpfit.posterior.bands import sample_band
from tvpfit.posterior.members import Members
from tvpfit.posterior.normal_part import PartBands
from tvpfit.posterior.runner import Runner, split_band
from tvpfit.problem.counters import restarts_at
from tvpfit.problem.hypothesis import Hypothesis
from tvpfit.progress import Progress

# The bands of the states and the curves are from so many trajectories.
_FOR_BANDS = 512


def sampled_part(
    hypothesis: Hypothesis, sample: Floats, times: Floats, count: int, progress: Progress
) -> tuple[PartBands, Members]:
    """`sample` is unknowns × draws, in random order, and `times` are in the record."""
    rows = hypothesis.record.times
    points = sample[:, np.arange(max(count, _FOR_BANDS)) % sample.shape[1]]
    no_processes = np.empty((0, points.shape[1]))
    start = Members(hypothesis, points, hypothesis.unknowns.starting_states(points), no_processes)
    stops = np.union1d(times, rows)
    # Nothing is random, so the generator is never used.
    runner = Runner(start, stops, restarts_at(hypothesis, stops), generator(0, 1), progress)
    pieces = [sample_band(runner.at(times[batch])) for batch in batches(len(times), start.size * runner.width)]
    seen, curves = split_band(hypothesis, np.concatenate([np.empty((4, 0, runner.width)), *pieces], axis=1))

    last = runner.states_at_end()
    kept = np.resize(np.flatnonzero(np.isfinite(last).all(axis=0)), count)
    members = Members(hypothesis, points[:, kept], last[:, kept], no_processes[:, kept], continues=True)
    return PartBands(sample_band(hypothesis.unknowns.natural(sample)), curves, {}, seen), members
