"""Gaussian processes as rows of an ensemble, below the unknowns.

First come three Legendre coefficients for each process, of its parabola over the present interval. Then come the states
of each process. A parabola is drawn together with the states at its end, so the noise acts within the interval.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tvpfit.arrays import Floats
from tvpfit.basis.matern import TO_LEGENDRE, Matern
from tvpfit.problem.priors import Scalar, links_of
from tvpfit.problem.unknowns import Unknowns
from tvpfit.solve.ensemble import Links


def with_parabolas(links: Links, unknowns: Unknowns, curves: list[int], further_rows: int = 0) -> Links:
    """With three rows for a parabola that is added to each of these curves, and further rows that the plant ignores."""
    rows = [unknowns.parabola_row(index) + term for index in curves for term in range(3)] + [-1] * further_rows
    return with_plain_rows(links, rows)


def with_plain_rows(links: Links, rows: list[int]) -> Links:
    """With further unknowns, which are these parameters of the plant."""
    if not rows:
        return links
    more = links_of([Scalar("", 0.0, 1.0)] * len(rows), rows)
    return Links._make(np.concatenate(parts) for parts in zip(links, more, strict=True))


@dataclass(frozen=True)
class ProcessRows:
    processes: Mapping[int, Matern]  # by curve

    @cached_property
    def states(self) -> dict[int, slice]:
        """The rows of each process's states."""
        rows = {}
        first = self.parabolas
        for index, process in self.processes.items():
            rows[index] = slice(first, first + process.order)
            first += process.order
        return rows

    @property
    def parabolas(self) -> int:
        return 3 * len(self.processes)

    @property
    def count(self) -> int:
        return self.parabolas + sum(process.order for process in self.processes.values())

    @property
    def draws(self) -> int:
        """How many standard normal numbers an interval takes."""
        return sum(process.order + 1 for process in self.processes.values())

    def holding(self, states: Floats) -> Floats:
        """All rows, from those of the states, with each parabola flat at the value of its process."""
        block = np.vstack([np.zeros((self.parabolas, states.shape[1])), states])
        block[: self.parabolas : 3] = block[[rows.start for rows in self.states.values()]]
        return block

    def at_origin(self, members: int, rng: np.random.Generator) -> Floats:
        factors = [process.start_factor() for process in self.processes.values()]
        return self.holding(np.vstack([factor @ rng.standard_normal((len(factor), members)) for factor in factors]))

    def transitions(self, nodes: Floats) -> Floats:
        """For the interval that ends at each node, the matrix from (these rows, the draws) to these rows."""
        transitions = np.zeros((len(nodes), self.count, self.count + self.draws))
        first_draw = self.count
        for number, (index, process) in enumerate(self.processes.items()):
            rows = self.states[index]
            draws = slice(first_draw, first_draw + process.order + 1)
            first_draw = draws.stop
            intervals = process.intervals(nodes)
            discretisation = process.discretised(intervals)
            noise_factors = discretisation.covariance_factors()[intervals.kinds]

            # The value at the start, the value midway, and the new states.
            values = np.zeros((len(nodes), 2 + process.order, transitions.shape[2]))
            values[:, 0, rows.start] = 1
            values[:, 1:, rows] = discretisation.transitions[intervals.kinds]
            values[:, 1:, draws] = process.sds(intervals.middles)[:, None, None] * noise_factors
            transitions[:, 3 * number : 3 * number + 3] = TO_LEGENDRE @ values[:, :3]
            transitions[:, rows] = values[:, 2:]
        return transitions
