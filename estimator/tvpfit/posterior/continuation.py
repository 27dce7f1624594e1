"""How each member's curves go on: inside the record as they were drawn, and past it at random.

A Gaussian process goes on by its own law, and a wave repeats. Other forms would keep their end values, as if what no
row has seen were certain. So they go on as processes too, as changeable as the record shows them to have been.

Whatever is added to a curve's series is given as a parabola over each interval: three Legendre coefficients.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from tvpfit.arrays import Floats, batches
from tvpfit.basis.fourier import Fourier
from tvpfit.basis.spline import Spline
from tvpfit.basis.steps import Steps
from tvpfit.posterior.members import Members
from tvpfit.problem.process_rows import ProcessRows

# The record is looked at in so many even steps, to measure how a smooth curve changes.
_LOOKS = 200


class Past(NamedTuple):
    """Each member's Gaussian processes in the record: at each node, the parabolas over the interval that ends there."""

    nodes: Floats
    parabolas: Floats  # nodes × (3 × processes) × members

    def first_values(self) -> Floats:
        """Processes × members. A parabola ends at the sum of its Legendre coefficients."""
        return np.asarray(self.parabolas[0].reshape(-1, 3, self.parabolas.shape[2]).sum(axis=1))


def moving_curves(members: Members, until: float) -> list[int]:
    """The curves to which something is added up to this time: first the Gaussian processes, then those that go on."""
    hypothesis = members.hypothesis
    moving = list(hypothesis.processes)
    if members.continues and until > hypothesis.record.span:
        for index, curve in enumerate(hypothesis.curves):
            repeats = isinstance(curve.basis, Fourier) and curve.basis.periodic
            if index not in moving and not repeats:
                moving.append(index)
    return moving


def parabolas(members: Members, past: Past | None, stops: Floats, rng: np.random.Generator) -> Iterator[Floats]:
    """For each stop: (3 × moving curves) × members, over the interval that ends there."""
    hypothesis = members.hypothesis
    span = hypothesis.record.span
    ahead = np.append(span, stops[stops > span])
    inside = stops[stops <= span]
    sources = []
    if hypothesis.processes:
        sources.append(_of_processes(members, past, inside, ahead, rng))
    for index in moving_curves(members, stops[-1])[len(hypothesis.processes) :]:
        future = _further_steps if isinstance(hypothesis.curves[index].basis, Steps) else _fading_slope
        sources.append(_after_nothing(len(inside), members.size, future(members, index, ahead, rng)))
    for parts in zip(*sources, strict=True):
        yield np.vstack(parts)


def _after_nothing(stops: int, members: int, future: Iterator[Floats]) -> Iterator[Floats]:
    yield from [np.zeros((3, members))] * stops
    yield from future


def _of_processes(
    members: Members, past: Past | None, inside: Floats, ahead: Floats, rng: np.random.Generator
) -> Iterator[Floats]:
    """Before the record a process keeps its first value."""
    hypothesis = members.hypothesis
    # How rough the last stretch happened to be says little of the future, so a profile gives way to its average.
    usual = {}
    for index, process in hypothesis.processes.items():
        sd = math.sqrt(np.mean(process.sds(hypothesis.record.times) ** 2))
        usual[index] = replace(process, sd=sd, profile=None)
    rows = ProcessRows(usual)
    block = rows.holding(members.process_states)
    for time in inside:
        yield past.parabolas[np.searchsorted(past.nodes, time)] if past else block[: rows.parabolas]
    for batch in batches(len(ahead) - 1, rows.count * (rows.count + rows.draws)):
        for transition in rows.transitions(ahead[batch.start : batch.stop + 1])[1:]:
            block = transition @ np.vstack([block, rng.standard_normal((rows.draws, members.size))])
            yield block[: rows.parabolas]


def _further_steps(members: Members, index: int, times: Floats, rng: np.random.Generator) -> Iterator[Floats]:
    """A compound Poisson process, with normal jumps as large as those in the record.

    After k steps in the time T, the rate has the posterior Gamma(k + ½, T) under Jeffreys's prior.
    """
    hypothesis = members.hypothesis
    curve = hypothesis.curves[index]
    jumps = members.points[hypothesis.unknowns.coefficients(index)][1:]
    size = math.sqrt(np.mean(jumps**2)) if jumps.size else curve.level.swing
    rates = rng.gamma(curve.basis.terms + 0.5, 1 / hypothesis.record.span, members.size)
    parabola = np.zeros((3, members.size))
    for start, stop in pairwise(times):
        counts = rng.poisson(rates * (stop - start))
        parabola = parabola.copy()
        parabola[0] += size * np.sqrt(counts) * rng.standard_normal(members.size)
        yield parabola


def _fading_slope(members: Members, index: int, times: Floats, rng: np.random.Generator) -> Iterator[Floats]:
    """The slope is an Ornstein-Uhlenbeck process: it persists from the end of the record, fades, and is renewed.

    Its sd is the root mean square slope in the record. It fades over that divided by the root mean square curvature.
    """
    hypothesis = members.hypothesis
    basis = hypothesis.curves[index].basis
    span = hypothesis.record.span
    step = span / _LOOKS
    values = basis.values(np.linspace(0, span, _LOOKS + 1), members.points[hypothesis.unknowns.places[index]])
    slopes = np.diff(values, axis=0) / step
    slope_sd = math.sqrt(np.mean(slopes**2))
    curvature_sd = math.sqrt(np.mean(np.diff(slopes, axis=0) ** 2)) / step
    fading_time = min(slope_sd / curvature_sd, span) if curvature_sd else span

    # A spline is level beyond its last knot. A series of sines carries its slope on by itself.
    slope = slopes[-1] if isinstance(basis, Spline) else np.zeros(members.size)
    value = np.zeros(members.size)
    for start, stop in pairwise(times):
        length = stop - start
        kept = math.exp(-length / fading_time)
        next_slope = kept * slope + slope_sd * math.sqrt(1 - kept**2) * rng.standard_normal(members.size)
        # The parabola whose slope runs straight from the one to the other.
        linear = length * (slope + next_slope) / 4
        quadratic = length * (next_slope - slope) / 12
        yield np.array([value + linear - quadratic, linear, quadratic])
        value = value + 2 * linear
        slope = next_slope
