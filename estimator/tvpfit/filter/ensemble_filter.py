"""The ensemble Kalman filter as an object that can pause between rows, be saved, and go on."""

import hashlib
import json
import math
from dataclasses import replace
from typing import Any

import numpy as np

from tvpfit.arrays import Floats, Ints
from tvpfit.basis.fourier import Fourier
from tvpfit.compiled import LANES
from tvpfit.draws import fast_normal, generator
from tvpfit.errors import EstimationError
from tvpfit.filter.assimilate import DRAW, FAILED, LOST, NODE, POINT, Log, Scratch, assimilate
from tvpfit.problem.measured import rough_sds
from tvpfit.problem.priors import draw
from tvpfit.problem.problem import Problem
from tvpfit.problem.walk_rows import WalkRows
from tvpfit.progress import Progress
from tvpfit.solve.integrate import EVER_STIFF, new_controls

_DRAWS_AT_ONCE = 2**16
_HISTORY_ROWS, _HISTORY_NUMBERS = 2_000, 400_000


def filter_tolerance(problem: Problem) -> float:
    """The integrator's local error stays a hundredth of the noise."""
    return min(max(0.01 * problem.noise_share(), 1e-9), 1e-4)


def _tracking(problem: Problem) -> Problem:
    """The derivative form: every curve is a state, whose slope the series gives."""
    curves = tuple(
        replace(c, basis=replace(c.basis, slope=True)) for c in problem.curves if isinstance(c.basis, Fourier)
    )
    sizes = [np.exp(c.level.centre) if c.name in problem.system.positive else c.level.sd for c in curves]
    wider = {key: np.pad(getattr(problem.noise, key), [(0, 0), (0, len(curves))]) for key in ("process", "inflation")}
    tracked = replace(problem, system=problem.system.tracking, curves=curves, sizes=np.append(problem.sizes, sizes))
    cells = problem.record.cells
    moved = cells.observables + len(curves) * (cells.observables >= len(problem.system.states))
    return replace(tracked.with_noise(**wider), record=replace(problem.record, cells=cells._replace(observables=moved)))


class EnsembleFilter:
    """`ensemble` holds the states, the unknowns and the walks, in working coordinates, a column a member."""

    def __init__(self, problem: Problem, members: int, seed: int, grid: Floats, derivative: bool = False) -> None:
        self.problem = tracked = _tracking(problem) if derivative else problem
        self.seed, self.rng = seed, generator(seed, 0)
        unknowns = draw(problem.scalars, members, self.rng)
        for index, curve in enumerate(problem.curves):
            if curve.each is None:
                block = unknowns[problem.coefficients(index)]
                block[:] = curve.centre[:, None] + curve.root @ block[: curve.root.shape[1]]
        first_values = [unknowns[place][:1] for place in problem.places] if derivative else []
        self.walks, curves = WalkRows(problem), len(problem.curves) * bool(problem.walks)
        walks = [self.walks.first(members, self.rng)] if problem.walks else []
        walking = dict(zip(problem.walks, walks[0][::3] if walks else (), strict=False))
        self.ensemble = np.concatenate([problem.starting_states(unknowns, walking), *first_values, unknowns, *walks])
        self.controls = new_controls(-(-members // LANES))

        nodes, cells = len(problem.record.times), len(problem.record.cells.values)
        most = min(_HISTORY_ROWS, max(_HISTORY_NUMBERS // len(self.ensemble), 50))
        # A power of two, so that a longer record keeps a subset of the same rows.
        stride = 1 << (-(-nodes // most) - 1).bit_length()
        self.log = Log(
            counts=np.zeros(6, dtype=np.int64),
            stride=stride,
            history=np.zeros(((nodes + stride - 2) // stride + 1, len(self.ensemble) + curves, 2)),
            grid=grid,
            running=np.zeros((len(grid), len(tracked.system.observables) + curves, 2)),
            innovations=np.zeros(cells),
            spreads=np.zeros(cells),
        )

    @property
    def states(self) -> Floats:
        return self.ensemble[: len(self.problem.system.states)]

    @property
    def unknowns(self) -> Floats:
        return self.ensemble[len(self.problem.system.states) :][: len(self.problem.scalars)]

    @property
    def walk_states(self) -> Floats:
        return self.ensemble[len(self.ensemble) - self.walks.count + self.walks.parabolas :]

    @property
    def kept_nodes(self) -> Ints:
        """The nodes that `log.history` is for."""
        return np.minimum(np.arange(len(self.log.history)) * self.log.stride, len(self.problem.record.times) - 1)

    @property
    def nodes_done(self) -> int:
        return int(self.log.counts[NODE])

    @property
    def lost(self) -> int:
        return int(self.log.counts[LOST])

    @property
    def stiff(self) -> bool:
        return bool(self.controls[:, EVER_STIFF].any())

    def run(self, progress: Progress) -> "EnsembleFilter":
        problem, counts, members = self.problem, self.log.counts, self.ensemble.shape[1]
        cells, noise, process = problem.record.cells, rough_sds(problem), problem.noise.total_process
        links, moves = self.walks.linked(problem.links, self.walks.count), np.empty((0, 0, 0))
        arguments = (problem.plant(filter_tolerance(problem)), problem.lanes(), links, cells, noise, process)
        scratch = Scratch(
            seen=np.empty((self.log.running.shape[1], members)),
            predicted=np.empty((len(cells.observables), members)),
            surprises=np.empty((len(cells.observables), members)),
            factor=np.empty(len(cells.observables)),
            ahead=np.empty_like(self.states),
            walks=np.empty((self.walks.count, members)),
            controls=self.controls.copy(),
        )
        # Rows of draws before each node. They are taken in order, so where the filter pauses changes nothing.
        nodes = len(cells.times)
        before = cells.starts + (int(process.any(axis=0).sum()) + self.walks.draws) * np.maximum(
            np.arange(-1, nodes), 0
        )
        while (first := int(counts[NODE])) < nodes:
            stop = max(int(np.searchsorted(before, before[first] + _DRAWS_AT_ONCE // members, "right")) - 1, first + 1)
            draws, counts[DRAW] = fast_normal(self.rng, before[stop] - before[first], members), 0
            moves = self.walks.moves(cells.times[max(first - 1, 0) : stop]) if problem.walks else moves
            while counts[NODE] < stop:
                assimilate(*arguments, self.ensemble, self.controls, draws, moves, stop, self.log, scratch)
                if counts[FAILED] or not math.isfinite(self.ensemble[:, 0].sum()):
                    raise self._failure()
                progress.reach(counts[NODE] / nodes)
        return self

    def _failure(self) -> EstimationError:
        record = self.problem.record
        time = record.origin + record.times[min(self.log.counts[NODE], len(record.times) - 1)]
        return EstimationError(
            "diverged",
            f"Every member blew up or left the equations' domain by t = {time:.6g}. Check the signs and units of the "
            "equations, narrow 'range', 'initial' and the priors of constants, or declare names in 'model.positive'.",
        )

    def saved(self) -> dict[str, Any]:
        """Arrays from which `restore` goes on."""
        state = json.dumps(self.rng.bit_generator.state, default=np.ndarray.tolist)
        own = {"ensemble": self.ensemble, "controls": self.controls, "rng": state, "kept": self.kept_nodes}
        return own | self.log._asdict() | {"digest": self._digest(int(self.log.counts[NODE]))}

    def restore(self, saved: dict[str, Any]) -> None:
        """Take up where a filter over the first rows of this record stopped."""
        log, done = self.log, int(saved["counts"][NODE])
        self.rng.bit_generator.state = json.loads(str(saved["rng"]))
        self.ensemble, self.controls = saved["ensemble"].copy(), saved["controls"].copy()
        earlier = self.kept_nodes[self.kept_nodes < done]
        log.history[: len(earlier)] = saved["history"][np.searchsorted(saved["kept"], earlier)]
        log.innovations[: len(saved["innovations"])] = saved["innovations"]
        log.spreads[: len(saved["spreads"])] = saved["spreads"]
        past = log.grid[log.grid <= self.problem.record.times[done - 1]]
        log.running[: len(past)] = saved["running"][np.searchsorted(saved["grid"], past)]
        log.counts[:] = saved["counts"]
        log.counts[POINT] = len(past)

    def can_restore(self, saved: dict[str, Any]) -> bool:
        """Whether `saved` is of the same problem over this record's first rows, and has the grid points among them."""
        done, times = int(saved["counts"][NODE]), self.problem.record.times
        if done > len(times) or saved["ensemble"].shape != self.ensemble.shape:
            return False
        past = self.log.grid[self.log.grid <= times[done - 1]]
        return str(saved["digest"]) == self._digest(done) and bool(np.isin(past, saved["grid"]).all())

    def _digest(self, nodes: int) -> str:
        """Of all that decided the filter's numbers over so many nodes."""
        problem, cells = self.problem, self.problem.record.cells
        stated = (problem.system.slopes, problem.system.outputs, problem.known, problem.scalars, self.seed)
        digest = hashlib.sha256(repr((stated, [(curve.basis, curve.level) for curve in problem.curves])).encode())
        for walk in problem.walks.values():
            digest.update(repr((walk.order, walk.sd, walk.timescale)).encode())
        times, count = cells.times[:nodes], cells.starts[nodes]
        data = (times, cells.columns[:count], cells.values[:count], problem.drivers.at(times))
        if problem.start or len(problem.changes) or problem.system.delays or problem.record.special:
            changes = problem.changes[problem.changes[:, 0] < times[-1]].tolist()
            more = (problem.start, changes, problem.system.extras, rough_sds(problem)[:count].tolist())
            digest.update(repr(more).encode())
        for array in (
            *data,
            problem.noise.observation,
            problem.noise.process,
            problem.system.logged,
            problem.system.counted,
        ):
            digest.update(np.ascontiguousarray(array).tobytes())
        return digest.hexdigest()
