"""Integrates members on from their states, with no data."""

from dataclasses import replace

import numpy as np

from tvpfit.arrays import Flags, Floats, batches
from tvpfit.compiled import LANES
from tvpfit.posterior.continuation import Past, moving_curves, parabolas
from tvpfit.posterior.members import Members
from tvpfit.problem.hypothesis import Hypothesis
from tvpfit.problem.process_rows import with_parabolas, with_plain_rows
from tvpfit.progress import Progress
from tvpfit.solve.ensemble import Links, trace
from tvpfit.solve.integrate import new_controls

_TOLERANCE = 1e-7


class Runner:
    """The members' states are those at `stops[0]`. `restarts` (stops × states) says when counters return to 0.

    `links` are those of the members' points, if a scenario has added changed constants to them. With a `past`, the
    stops have to include all of its nodes from the first stop on.
    """

    def __init__(
        self,
        members: Members,
        stops: Floats,
        restarts: Flags,
        rng: np.random.Generator,
        progress: Progress,
        links: Links | None = None,
        past: Past | None = None,
    ) -> None:
        hypothesis = members.hypothesis
        unknowns = hypothesis.unknowns
        moving = moving_curves(members, stops[-1])
        self.hypothesis = hypothesis
        self.width = len(hypothesis.system.observables) + len(hypothesis.curves)
        self._stops = stops
        self._restarts = restarts
        self._rng = rng
        self._progress = progress
        self._done = 0
        self._parabolas = parabolas(members, past, stops, rng) if moving else None
        self._plant = unknowns.plant._replace(tolerance=_TOLERANCE)
        # In the record the equations see each curve as the fit did. Only past it are they held to its bounds.
        self._later_plant = self._plant
        if hypothesis.run.bounds and stops[-1] > hypothesis.record.span:
            bounded = hypothesis.with_run(system=replace(hypothesis.system, bounds=hypothesis.run.bounds))
            self._later_plant = bounded.unknowns.plant._replace(tolerance=_TOLERANCE)
        self._lanes = unknowns.lanes(parabolas=bool(moving))
        # The points end with the rows that change from stop to stop: redrawn constants, then parabolas.
        redrawn = [hypothesis.system.constants.index(name) for name in hypothesis.run.redrawn]
        self._links = with_parabolas(with_plain_rows(links or unknowns.links, redrawn), unknowns, moving)
        changing = np.zeros((len(redrawn) + 3 * len(moving), members.size))
        self._states = np.array(members.states, order="C")
        self._points = np.ascontiguousarray(np.vstack([members.points, changing]))
        self._controls = new_controls(-(-members.size // LANES))

    def at(self, times: Floats) -> Floats:
        """Times × (observables, then curves) × members, in natural units. The times are stops, later at each call."""
        wanted = np.searchsorted(self._stops, times)
        members = self._states.shape[1]
        seen = np.empty((len(times), self.width, members))
        first = self._done
        for batch in batches(wanted[-1] + 1 - first, members * self.width):
            piece = self._advance(first + batch.stop)
            inside = (wanted >= first + batch.start) & (wanted < first + batch.stop)
            seen[inside] = piece[wanted[inside] - first - batch.start]
        system = self.hypothesis.system
        for row, curve in enumerate(self.hypothesis.curves, len(system.observables)):
            if curve.name in system.positive:
                seen[:, row] = np.exp(np.minimum(seen[:, row], 300))
        return seen

    def states_at_end(self) -> Floats:
        """In working coordinates, after any restart of the counters."""
        if self._done < len(self._stops):
            self.at(self._stops[-1:])
        return self._states

    def _advance(self, until: int) -> Floats:
        stops = self._stops[self._done : until]
        restarts = self._restarts[self._done : until]
        members = self._states.shape[1]
        process = self.hypothesis.process_noise
        noise = self._rng.standard_normal((len(stops), int(process.any(axis=0).sum()), members))
        added = np.empty((len(stops), 0, members))
        if self._parabolas:
            added = np.array([next(self._parabolas) for _ in stops])
        if self._done == 0:
            # The first interval is empty: all that counts of its parabola is the end.
            first = added[0].reshape(-1, 3, members)
            first[:, 0] = first.sum(axis=1)
            first[:, 1:] = 0
        if redrawn := list(self.hypothesis.run.redrawn.values()):
            drawn = np.array(redrawn)[:, None] * self._rng.standard_normal((len(stops), len(redrawn), members))
            added = np.concatenate([drawn, added], axis=1)

        arguments = (self._lanes, self._links, self._states, self._points, self._controls, process)
        seen = np.empty((len(stops), self.width, members))
        inside = int(np.searchsorted(stops, self.hypothesis.record.span, side="right"))
        reached = 0
        while reached < len(stops):
            start = self._stops[max(self._done + reached - 1, 0)]
            plant = self._plant
            rest = slice(reached, inside)
            if reached >= inside:
                plant = self._later_plant
                rest = slice(reached, None)
            reached += trace(
                plant, *arguments, noise[rest], added[rest], start, stops[rest], restarts[rest], seen[rest]
            )
            self._progress.tick()
        self._done = until
        return seen


def split_band(hypothesis: Hypothesis, band: Floats) -> tuple[Floats, list[Floats]]:
    """A band over what a runner sees, as that of the observables and those of the curves."""
    observables = len(hypothesis.system.observables)
    return band[:, :, :observables], [band[:, :, observables + index] for index in range(len(hypothesis.curves))]
