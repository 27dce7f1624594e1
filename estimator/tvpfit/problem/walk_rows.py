"""Walks as rows of an ensemble, below the unknowns.

First come three Legendre coefficients for each walk, of its parabola over the present interval; then each walk's
states. A parabola is drawn with the states at its end, so the noise acts within the interval and not after it.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tvpfit.arrays import Floats
from tvpfit.basis.walk import TO_LEGENDRE
from tvpfit.problem.priors import Scalar, links_of
from tvpfit.problem.problem import Problem
from tvpfit.solve.ensemble import Links


@dataclass(frozen=True)
class WalkRows:
    problem: Problem

    @cached_property
    def states(self) -> dict[int, slice]:
        """By curve."""
        first = self.parabolas
        return {index: slice(first, first := first + walk.order) for index, walk in self.problem.walks.items()}

    @property
    def parabolas(self) -> int:
        return 3 * len(self.problem.walks)

    @property
    def count(self) -> int:
        return self.parabolas + sum(walk.order for walk in self.problem.walks.values())

    @property
    def draws(self) -> int:
        """How many an interval takes."""
        return sum(walk.order + 1 for walk in self.problem.walks.values())

    def linked(self, links: Links, rows: int) -> Links:
        """With the first so many of these rows."""
        if not rows:
            return links
        places = [self.problem.probe_row(index) + term for index in self.problem.walks for term in range(3)]
        more = links_of([Scalar("", 0.0, 1.0)] * rows, places + [-1] * (rows - len(places)))
        return Links._make(np.concatenate(parts) for parts in zip(links, more, strict=True))

    def holding(self, states: Floats) -> Floats:
        """All rows, from the states', with each parabola flat at its walk's value."""
        block = np.vstack([np.zeros((self.parabolas, states.shape[1])), states])
        block[: self.parabolas : 3] = block[[rows.start for rows in self.states.values()]]
        return block

    def first(self, members: int, rng: np.random.Generator) -> Floats:
        roots = [walk.start_root() for walk in self.problem.walks.values()]
        return self.holding(np.vstack([root @ rng.standard_normal((len(root), members)) for root in roots]))

    def moves(self, nodes: Floats) -> Floats:
        """For the interval that ends at each node, the matrix from (these rows, the draws) to these rows."""
        moves, first = np.zeros((len(nodes), self.count, self.count + self.draws)), self.count
        for number, (index, walk) in enumerate(self.problem.walks.items()):
            rows, draws = self.states[index], slice(first, first := first + walk.order + 1)
            intervals = walk.intervals(nodes)
            strides = walk.strides(intervals)
            # The value at the start, the value midway, and the new states.
            values = np.zeros((len(nodes), 2 + walk.order, moves.shape[2]))
            values[:, 0, rows.start], values[:, 1:, rows] = 1, strides.transitions[intervals.kinds]
            values[:, 1:, draws] = walk.sds(intervals.middles)[:, None, None] * strides.roots()[intervals.kinds]
            moves[:, 3 * number : 3 * number + 3], moves[:, rows] = TO_LEGENDRE @ values[:, :3], values[:, 2:]
        return moves
