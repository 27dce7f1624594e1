"""Wild readings. One leaves no trace: the rows either side agree with each other. A real jump or pulse has a tail."""

import numpy as np
from scipy.ndimage import median_filter

from tvpfit.arrays import Flags, Floats

# Error codes come singly or in short bursts. A longer stretch may be real.
_LONGEST_BURST = 3
# In sds of a reading about the line between its neighbours. Noise alone never gets this far.
_WILD = 6.0
_CALM = 3.5
_LEAST_ROWS = 12
_WINDOW = 21
_SD_OF_MAD = 1.4826


def suspects(readings: Floats, least_sd: float = 0.0) -> Flags:
    """From the column alone, so that a first fit can do without them."""
    count = len(readings)
    found = np.zeros(len(readings), dtype=bool)
    if count < _LEAST_ROWS:
        return found
    bends = np.abs(readings[1:-1] - (readings[:-2] + readings[2:]) / 2)
    levels = np.diff(np.unique(readings))
    # A coarse sensor mostly repeats itself, and its one step is no surprise.
    least = max(_SD_OF_MAD * float(np.median(bends)), least_sd, levels.min() / 2 if len(levels) > 1 else 0.0, 1e-300)
    sds = np.pad(np.maximum(_SD_OF_MAD * median_filter(bends, _WINDOW, mode="mirror"), least), 1, mode="edge")
    for length in range(1, _LONGEST_BURST + 1):
        first = np.arange(2, count - length - 1)
        before = readings[first - 1]
        after = readings[first + length]
        sd = sds[first]
        inside = first[:, None] + np.arange(length)
        line = before[:, None] + (after - before)[:, None] * np.arange(1, length + 1) / (length + 1)
        away = np.abs(readings[inside] - line).min(axis=1)
        slopes = np.array([before - readings[first - 2], readings[first + length + 1] - after])
        # Either side's slope may be spoilt by another wild reading, but one of them has to lead to the other side.
        trace = np.abs(after - before - (length + 1) * slopes).min(axis=0)
        calm = (trace < _CALM * sd * (length + 1)) & (np.abs(after - before) < away / 2)
        found[inside[(away > _WILD * sd * length**0.5) & calm]] = True
    return found


def stands_alone(residuals: Floats, cell: int) -> bool:
    """Whether a large residual's neighbours show nothing of it. A filter's innovations may swing back after one."""
    sd = max(_SD_OF_MAD * float(np.median(np.abs(residuals))), 1e-300)
    side = np.sign(residuals[cell])
    return bool((side * np.delete(residuals, cell)[max(cell - 2, 0) : cell + 2] < (_CALM - 1) * sd).all())
