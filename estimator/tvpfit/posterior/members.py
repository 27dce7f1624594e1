"""Draws from the posterior, from which whole trajectories can be run."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tvpfit.arrays import Floats
from tvpfit.inference.linearise import Trajectory
from tvpfit.problem.hypothesis import Hypothesis

# The ends of an interval are good to a twelfth of an sd with so many draws. Fewer have to do where those would take
# more than the second figure of values in all.
_FOR_QUANTILES = 1_000
_MOST_VALUES = 3_000_000


class Members(NamedTuple):
    """Those of one part of the mixture, in working coordinates, with a column for each member."""

    hypothesis: Hypothesis
    points: Floats  # the unknowns
    states: Floats  # at the last row
    process_states: Floats  # those of the Gaussian processes, at the last row
    # With random states: what the record is linearised about, to draw each member's past. The single pass has none.
    trajectory: Trajectory | None = None
    # Whether a series that does not repeat goes on as a process past the record. In the single pass it does not.
    continues: bool = False

    @property
    def size(self) -> int:
        return int(self.points.shape[1])

    def only(self, some: slice) -> "Members":
        return self._replace(
            points=self.points[:, some], states=self.states[:, some], process_states=self.process_states[:, some]
        )

    def repeated(self, times: int) -> "Members":
        """Copies part again wherever the future is random."""
        if times == 1:
            return self
        return self._replace(
            points=np.tile(self.points, times),
            states=np.tile(self.states, times),
            process_states=np.tile(self.process_states, times),
        )


# The members of all parts. Each part has its share of them, so every member has the same weight.
Draws = Sequence[Members]


def for_quantiles(draws: Draws, values_each: float) -> Draws:
    """With as many copies of each member as are wanted and affordable."""
    wanted = min(_FOR_QUANTILES, _MOST_VALUES / values_each)
    copies = max(int(wanted / sum(each.size for each in draws)), 1)
    return [each.repeated(copies) for each in draws]
