"""What each unknown does to the linear model about a track, and what is left for the unknowns to explain."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tvpfit.arrays import Floats
from tvpfit.problem.priors import link_slopes, natural
from tvpfit.problem.problem import Problem
from tvpfit.progress import Progress
from tvpfit.refine.linearise import Track, node_batches

# Up to this many numbers are kept for the next use; more are worked out again, a batch at a time.
_KEPT_NUMBERS = 2**24


class Batch(NamedTuple):
    """Over the nodes from `first`, a column for each unknown and a last one for the residuals."""

    first: int
    pushes: Floats  # nodes × states × columns
    direct: Floats  # cells × columns


@dataclass(frozen=True)
class Forcing:
    """`problem` may have other curves than the track's, and `point` lie elsewhere: the model is taken as linear.

    A mass and a force can grow together and leave the data as they are. In the linear model the mass alone would then
    stand in for the whole force, whatever its prior. So a curve whose size is open is tied to the constants: a change
    in them scales its swings, and their prior, by exp(`scaling` @ change), which undoes as much of it as scaling can.
    """

    track: Track
    problem: Problem
    point: Floats
    progress: Progress
    tied: bool = True

    @cached_property
    def is_exact(self) -> bool:
        """Whether the track is of these very unknowns."""
        return self.point is self.track.point

    def swings(self, index: int) -> Floats:
        """The moments of a swept curve, less its level."""
        problem = self.track.problem
        level = problem.curves[index].basis.level()
        mean = level @ self.track.point[problem.coefficients(index)] / level.sum()
        return np.asarray(self.track.curves[:, index] - mean * np.array([1, 0, 0, 1]))

    @cached_property
    def scaling(self) -> Floats:
        """Curves × constants, by working coordinate."""
        track, problem = self.track, self.track.problem
        scaling, states = np.zeros((len(problem.curves), len(problem.constants))), len(problem.system.states)
        if not (self.tied and scaling.size):
            return scaling
        own = slice(states, states + len(problem.constants))
        units = np.where(problem.system.logged, 1.0, problem.spreads)
        noise = problem.noise.observation[track.cells.columns]
        for index, curve in enumerate(problem.curves):
            if curve.sizes_itself and curve.name not in problem.system.positive:
                (pushes, direct), swings = track.effects(index), self.swings(index)
                pushed = np.einsum("ksl,kl->ks", pushes, swings[:, :3]) / units
                read = direct * swings[track.cell_nodes, 3] / noise
                # A slow walk has a mean of its own, which is the level's to undo.
                flat, flat_read = pushes[:, :, 0] / units, direct / noise
                mean = (np.vdot(flat, pushed) + flat_read @ read) / (np.vdot(flat, flat) + flat_read @ flat_read or 1)
                pushed, read = pushed - mean * flat, read - mean * flat_read
                overlap = np.einsum("ks,ksc->c", pushed / units, track.tape.transitions[:, :, own])
                overlap += (read / noise) @ track.tape.slopes[:, own]
                size = (pushed**2).sum() + read @ read
                scaling[index] = -overlap / size if size > 0 and np.ptp(swings[:, 0]) > 0 else 0
        free = [each.sd > 0 for each in problem.constants.values()]
        return np.asarray(scaling * free * link_slopes(problem.links, track.point)[problem.constant_places])

    def __iter__(self) -> Iterator[Batch]:
        self.progress.tick()
        return iter(self._kept) if self._kept else map(self._batch, self._parts)

    @cached_property
    def _parts(self) -> list[slice]:
        return node_batches(len(self.track.cells.times), (4 + len(self.problem.system.states)) * (len(self.point) + 1))

    @cached_property
    def _kept(self) -> list[Batch]:
        size = (self.track.tape.path.size + len(self.track.cells.values)) * (len(self.point) + 1)
        return [self._batch(nodes) for nodes in self._parts] if size < _KEPT_NUMBERS else []

    def _batch(self, nodes: slice) -> Batch:
        track, problem, tape, system = self.track, self.problem, self.track.tape, self.problem.system
        cells = slice(track.cells.starts[nodes.start], track.cells.starts[nodes.stop])
        states, fixed, constants = len(system.states), problem.constant_places.stop, problem.constant_places
        pushes = np.zeros((nodes.stop - nodes.start, states, len(self.point) + 1))
        direct = np.zeros((cells.stop - cells.start, len(self.point) + 1))
        slopes = link_slopes(track.problem.links, track.point)
        if nodes.start == 0:
            pushes[0, :, : len(problem.initial)] = track.start_slopes * slopes[: len(problem.initial)]
        own = slice(states, states + len(problem.constants))
        pushes[:, :, constants] = tape.transitions[nodes, :, own] * slopes[constants]
        direct[:, constants], direct[:, -1] = tape.slopes[cells, own] * slopes[constants], track.residuals[cells]
        if len(tape.defects):
            pushes[:, :, -1] = -tape.defects[nodes]
        values, slopes = natural(problem.links, self.point), link_slopes(problem.links, self.point)
        at = track.cell_nodes[cells] - nodes.start
        for index, (curve, place) in enumerate(zip(problem.curves, problem.places, strict=True)):
            pushing, reading = track.effects(index)
            moments = curve.basis.moments(*track.bounds(nodes), values[place])
            moments[:, :, curve.basis.size :] *= slopes[problem.shape(index)]
            parts: list[tuple[slice, Floats]] = [(place, moments)]
            if not self.is_exact:
                series = moments[:, :, : curve.basis.size] @ values[problem.coefficients(index)]
                parts.append((slice(-1, None), (track.curves[nodes, index] - series)[:, :, None]))
            elif track.problem.curves[index].walk:
                parts.append((slice(-1, None), tape.offsets[nodes, index, :, None]))
            if self.scaling[index].any():
                parts.append((constants, self.swings(index)[nodes, :, None] * self.scaling[index]))
            for columns, part in parts:
                pushes[:, :, columns] += pushing[nodes] @ part[:, :3]
                if reading.any():
                    direct[:, columns] += reading[cells, None] * part[at, 3]
        if not self.is_exact:
            moved = self.point[:fixed] - track.point[:fixed]
            pushes[:, :, -1] -= pushes[:, :, :fixed] @ moved
            direct[:, -1] -= direct[:, :fixed] @ moved
        return Batch(nodes.start, pushes, direct)
