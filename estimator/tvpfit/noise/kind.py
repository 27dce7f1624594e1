"""What kind of noise a column has, where the request leaves that to the data."""

from dataclasses import dataclass

import numpy as np

from tvpfit import odds
from tvpfit.arrays import Floats

# No reading is taken to be more precise than one of this share of the typical value, so that 0 is not exact.
_LEAST_VALUE = 1e-4
# In readings: how long a sensor's error is expected to last, and may last. Loggers smooth over a few readings, and a
# longer error could not be told from the curve.
USUAL_MEMORY = 3
LONGEST_MEMORY = 10


@dataclass(frozen=True)
class NoiseKind:
    """The default is white, normal noise of one size. A column's sd is that of a reading of the `typical` value."""

    # The sd goes as hypot(value, floor)^power. The power is 1 for a share of the value, and ½ for counts.
    power: float = 0.0
    floor: float = 0.0
    typical: float = 1.0
    has_heavy_tails: bool = False
    # Whether the column's AR(1) error belongs to its sensor. Otherwise such an error is a drift: a fault of the model.
    is_correlated: bool = False
    # If not 0, that error is no AR(1) process but a moving average of white noise over so many rows.
    window: int = 0
    # Whether its counts were found to cover the time since its last reading, and not since the last row.
    is_since_reading: bool = False

    def relative_sds(self, values: Floats) -> Floats:
        """Of readings of these values, against that of a typical one."""
        floor = max(self.floor, _LEAST_VALUE * self.typical)
        return np.asarray((np.hypot(values, floor) / np.hypot(self.typical, floor)) ** self.power)

    @property
    def cost(self) -> float:
        """Minus the log prior odds against the default."""
        return odds.NOISE_COST * sum([self.power > 0, self.has_heavy_tails, self.is_correlated])
