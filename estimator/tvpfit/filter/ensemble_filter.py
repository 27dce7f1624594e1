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
from tvpfit.problem.counters import restarts_at
from tvpfit.problem.hypothesis import Hypothesis
from tvpfit.problem.measured import rough_sds
from tvpfit.problem.priors import draw
from tvpfit.problem.process_rows import ProcessRows, with_parabolas
from tvpfit.problem.unknowns import Unknowns
from tvpfit.progress import Progress
from tvpfit.solve.integrate import EVER_STIFF, STEPS, new_controls
from tvpfit.solve.plant import LAG
from tvpfit.spec.experiment import cycle_length

_DRAWS_AT_ONCE = 2**16
# The history keeps at most so many rows, and so many numbers.
_HISTORY_ROWS = 2_000
_HISTORY_NUMBERS = 400_000


def filter_tolerance(hypothesis: Hypothesis) -> float:
    """The integrator's local error stays a hundredth of the noise."""
    return min(max(0.01 * hypothesis.noise_to_signal(), 1e-9), 1e-4)


def _tracking(hypothesis: Hypothesis) -> Hypothesis:
    """The derivative form: every curve is a state, whose slope the series gives."""
    run = hypothesis.run
    curves = tuple(
        replace(curve, basis=replace(curve.basis, slope=True))
        for curve in hypothesis.curves
        if isinstance(curve.basis, Fourier)
    )
    sizes = [np.exp(curve.level.centre) if curve.name in run.system.positive else curve.level.sd for curve in curves]
    # The new states come before the outputs.
    cells = run.record.cells
    observables = cells.observables + len(curves) * (cells.observables >= len(run.system.states))
    record = replace(run.record, cells=cells._replace(observables=observables))
    tracked = replace(run, system=run.system.tracking, record=record, sizes=np.append(run.sizes, sizes))
    noise = replace(hypothesis.noise, process=np.pad(hypothesis.noise.process, [(0, 0), (0, len(curves))]))
    return replace(hypothesis, unknowns=Unknowns(tracked, curves), noise=noise)


class EnsembleFilter:
    """`ensemble` holds the states, the unknowns and the Gaussian processes in working coordinates, by member."""

    def __init__(self, hypothesis: Hypothesis, members: int, grid: Floats) -> None:
        settings = hypothesis.run.settings
        derivative = settings.filter.form == "derivative"
        self.hypothesis = _tracking(hypothesis) if derivative else hypothesis
        self.seed = settings.seed
        self.rng = generator(self.seed, 0)
        self.process_rows = ProcessRows(hypothesis.processes)
        self.ensemble = self._first_ensemble(hypothesis, members, derivative)
        self.controls = new_controls(-(-members // LANES))

        nodes = len(hypothesis.record.times)
        cells = len(hypothesis.record.cells.values)
        logged_curves = len(hypothesis.curves) if hypothesis.processes else 0
        most_rows = min(_HISTORY_ROWS, max(_HISTORY_NUMBERS // len(self.ensemble), 50))
        # A power of two, so that a longer record keeps a subset of the same rows.
        stride = 1 << (-(-nodes // most_rows) - 1).bit_length()
        self.log = Log(
            counts=np.zeros(6, dtype=np.int64),
            stride=stride,
            history=np.zeros(((nodes + stride - 2) // stride + 1, len(self.ensemble) + logged_curves, 2)),
            grid=grid,
            running=np.zeros((len(grid), len(self.hypothesis.system.observables) + logged_curves, 2)),
            innovations=np.zeros(cells),
            spreads=np.zeros(cells),
        )

    def _first_ensemble(self, hypothesis: Hypothesis, members: int, derivative: bool) -> Floats:
        """Drawn from the priors."""
        unknowns = hypothesis.unknowns
        points = draw(unknowns.scalars, members, self.rng)
        for index, curve in enumerate(hypothesis.curves):
            if curve.each is None:
                block = points[unknowns.coefficients(index)]
                block[:] = curve.centre[:, None] + curve.square_factor @ block[: curve.square_factor.shape[1]]
        rows = [points]
        if derivative:
            rows = [*(points[place][:1] for place in unknowns.places), points]
        process_values = {}
        if hypothesis.processes:
            rows.append(self.process_rows.at_origin(members, self.rng))
            process_values = dict(zip(hypothesis.processes, rows[-1][::3], strict=False))
        return np.concatenate([unknowns.starting_states(points, process_values), *rows])

    @property
    def states(self) -> Floats:
        return self.ensemble[: len(self.hypothesis.system.states)]

    @property
    def unknowns(self) -> Floats:
        return self.ensemble[len(self.hypothesis.system.states) :][: self.hypothesis.unknowns.count]

    @property
    def process_states(self) -> Floats:
        return self.ensemble[len(self.ensemble) - self.process_rows.count + self.process_rows.parabolas :]

    @property
    def kept_nodes(self) -> Ints:
        """The nodes that `log.history` is for."""
        return np.minimum(np.arange(len(self.log.history)) * self.log.stride, len(self.hypothesis.record.times) - 1)

    @property
    def nodes_done(self) -> int:
        return int(self.log.counts[NODE])

    @property
    def lost(self) -> int:
        return int(self.log.counts[LOST])

    @property
    def stiff(self) -> bool:
        return bool(self.controls[:, EVER_STIFF].any())

    def run(self, progress: Progress, most_work: float = math.inf) -> "EnsembleFilter":
        """To the last row, or until it has done so much work, in the units of `Progress.work`."""
        hypothesis = self.hypothesis
        unknowns = hypothesis.unknowns
        cells = hypothesis.record.cells
        counts = self.log.counts
        members = self.ensemble.shape[1]
        rows = self.process_rows
        plant = unknowns.plant._replace(tolerance=filter_tolerance(hypothesis))
        lanes = unknowns.lanes(parabolas=bool(hypothesis.processes))
        links = with_parabolas(unknowns.links, unknowns, list(hypothesis.processes), rows.count - rows.parabolas)
        restarts = restarts_at(hypothesis, cells.times)
        arguments = (plant, lanes, links, cells, restarts, rough_sds(hypothesis), hypothesis.process_noise)
        scratch = Scratch(
            seen=np.empty((self.log.running.shape[1], members)),
            predicted=np.empty((len(cells.observables), members)),
            surprises=np.empty((len(cells.observables), members)),
            factor=np.empty(len(cells.observables)),
            ahead=np.empty_like(self.states),
            walks=np.empty((rows.count, members)),
            controls=self.controls.copy(),
        )

        # The rows of random draws before each node. They are taken in order, so where the filter pauses changes
        # nothing.
        nodes = len(cells.times)
        draws_each = int(hypothesis.process_noise.any(axis=0).sum()) + rows.draws
        drawn_before = cells.starts + draws_each * np.maximum(np.arange(-1, nodes), 0)
        moves = np.empty((0, 0, 0))
        while (first := int(counts[NODE])) < nodes:
            affordable = drawn_before[first] + _DRAWS_AT_ONCE // members
            stop = max(int(np.searchsorted(drawn_before, affordable, "right")) - 1, first + 1)
            draws = fast_normal(self.rng, drawn_before[stop] - drawn_before[first], members)
            counts[DRAW] = 0
            if hypothesis.processes:
                moves = rows.transitions(cells.times[max(first - 1, 0) : stop])
            while counts[NODE] < stop:
                assimilate(*arguments, self.ensemble, self.controls, draws, moves, stop, self.log, scratch)
                if counts[FAILED] or not math.isfinite(self.ensemble[:, 0].sum()):
                    raise self._failure()
                progress.reach(counts[NODE] / nodes)
                if most_work < math.inf and self._work() > most_work:
                    return self
        return self

    def _work(self) -> float:
        """As measured: each step of a block evaluates the states' equations and every coefficient of the curves."""
        return float(self.controls[:, STEPS].sum() * (len(self.states) + len(self.unknowns) / 6))

    def _failure(self) -> EstimationError:
        record = self.hypothesis.record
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
        log = self.log
        done = int(saved["counts"][NODE])
        self.rng.bit_generator.state = json.loads(str(saved["rng"]))
        self.ensemble = saved["ensemble"].copy()
        self.controls = saved["controls"].copy()
        earlier = self.kept_nodes[self.kept_nodes < done]
        log.history[: len(earlier)] = saved["history"][np.searchsorted(saved["kept"], earlier)]
        log.innovations[: len(saved["innovations"])] = saved["innovations"]
        log.spreads[: len(saved["spreads"])] = saved["spreads"]
        past = log.grid[log.grid <= self.hypothesis.record.times[done - 1]]
        log.running[: len(past)] = saved["running"][np.searchsorted(saved["grid"], past)]
        log.counts[:] = saved["counts"]
        log.counts[POINT] = len(past)

    def can_restore(self, saved: dict[str, Any]) -> bool:
        """Whether `saved` is of the same problem over this record's first rows, and has the grid points among them."""
        done = int(saved["counts"][NODE])
        times = self.hypothesis.record.times
        if done > len(times) or saved["ensemble"].shape != self.ensemble.shape:
            return False
        past = self.log.grid[self.log.grid <= times[done - 1]]
        return str(saved["digest"]) == self._digest(done) and bool(np.isin(past, saved["grid"]).all())

    def _digest(self, nodes: int) -> str:
        """Of all that decided the filter's numbers over so many nodes. Checkpoints hold it, so it cannot change."""
        hypothesis = self.hypothesis
        run = hypothesis.run
        system = run.system
        cells = run.record.cells
        stated = (system.slopes, system.outputs, run.known, hypothesis.unknowns.scalars, self.seed)
        digest = hashlib.sha256(repr((stated, [(curve.basis, curve.level) for curve in hypothesis.curves])).encode())
        for process in hypothesis.processes.values():
            digest.update(repr((process.order, process.sd, process.timescale)).encode())
        times = cells.times[:nodes]
        count = cells.starts[nodes]
        if run.start or len(run.changes) or system.delays or run.record.special:
            changes = run.changes[run.changes[:, 0] < times[-1], :LAG].tolist()
            digest.update(repr((run.start, changes, system.extras, rough_sds(hypothesis)[:count].tolist())).encode())
        if every := cycle_length(run.request.steady):
            digest.update(repr(every).encode())
        restarts = restarts_at(hypothesis, times)
        if system.lags or (restarts != system.counted).any():
            digest.update(run.changes[run.changes[:, 0] < times[-1], LAG].tobytes() + restarts.tobytes())
        data = (times, cells.columns[:count], cells.values[:count], run.drivers.at(times))
        for array in (*data, hypothesis.noise.sd, hypothesis.noise.process, system.logged, system.counted):
            digest.update(np.ascontiguousarray(array).tobytes())
        return digest.hexdigest()
