"""What other runs, or a calibration, say of the unknowns that a run shares with them."""

from typing import NamedTuple

import numpy as np

from tvpfit.arrays import Floats


class Borrowed(NamedTuple):
    """As readings with unit noise: `rows @ (unknowns − reference)` was measured as `readings`."""

    names: list[str]
    reference: Floats
    rows: Floats
    readings: Floats
    # Above 1, this is no knowledge but a pin, which holds the unknowns so much more tightly than knowledge would.
    tightness: float = 1.0

    def about(self, names: list[str], point: Floats) -> Floats:
        """As a regression's rows: a column for each of `names`, and the residuals at `point`."""
        places, rows = [names.index(name) for name in self.names], np.zeros((len(self.rows), len(point) + 1))
        rows[:, places], rows[:, -1] = self.rows, self.readings - self.rows @ (point[places] - self.reference)
        return rows
