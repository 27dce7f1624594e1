"""A survey of sensors: the same random curves, read through each kind of noise, with nothing said of it.

python -m benchmarks.sensors

Each record is fitted untuned, and again with `{"sd": "auto"}`, which takes the noise to be white and of one size.
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.signal import lfilter

import tvpfit
from benchmarks.report import print_table
from benchmarks.shapes import FINER, LAG, SHAPES
from tvpfit.arrays import Floats

ROWS = 400
DRAWS = 3
CURVES = ("Smooth", "Pulses", "A season on a trend", "30 switches")
SD = 0.05
# The temperature stays above 0, as noise in proportion to it needs.
LEVEL = 4.0

# Of the true readings, and of standard normal numbers.
SENSORS: dict[str, Callable[[Floats, Floats, np.random.Generator], Floats]] = {
    "White": lambda true, white, _: true + SD * white,
    "Proportional": lambda true, white, _: true * (1 + SD / LEVEL * white),
    "Heavy tails": lambda true, _, rng: true + 0.7 * SD * rng.standard_t(3, ROWS),
    "Sluggish": lambda true, white, _: true + SD * lfilter([0.6], [1, -0.8], white),
    "Averaged over 5 rows": lambda true, white, _: true + SD * lfilter(np.ones(5) / 5**0.5, [1], white),
    "Held for 4 rows": lambda true, white, _: (true + SD * white)[::4].repeat(4),
    "Coarsely rounded": lambda true, *_: np.round(true / (4 * SD)) * 4 * SD,
}


def record(curve: str, sensor: str, draw: int) -> tuple[Floats, Floats]:
    """The readings and the true power."""
    rng = np.random.default_rng(draw)
    power = SHAPES[curve](rng, np.arange(ROWS * FINER) / FINER)
    power = (power - power.mean()) / power.std()
    kept = np.exp(-1 / (LAG * FINER))
    heat = LEVEL + lfilter([(1 - kept) / 2] * 2, [1, -kept], power)[::FINER]
    return SENSORS[sensor](heat, rng.normal(size=ROWS), rng), LEVEL + power[::FINER]


def figures(readings: Floats, truth: Floats, noise: object) -> list[float]:
    """The error, the share of the truth in the band, and the seconds."""
    times = np.arange(float(ROWS))
    request = {"model": {"equations": {"T": f"(power - T)/{LAG}"}}, "varying": {"power": {}}, "seed": 0}
    request |= {"observations": {"t": times, "T": readings}, "noise": {"observation": {"T": noise}}}
    result = tvpfit.estimate(request | {"grid": times.tolist()})
    curve = result.varying["power"]
    inside = np.mean((curve.lower <= truth) & (truth <= curve.upper))
    return [np.sqrt(np.mean((curve.mean - truth) ** 2)) / truth.std(), inside, result.provenance.seconds]


def lines() -> Iterator[list[str]]:
    for sensor in SENSORS:
        records = [record(curve, sensor, draw) for curve in CURVES for draw in range(DRAWS)]
        errors, inside, seconds = np.transpose([figures(*each, "auto") for each in records])
        as_white, _, _ = np.transpose([figures(*each, {"sd": "auto"}) for each in records])
        yield [
            sensor,
            f"{np.mean(as_white):.2f}",
            f"{np.mean(errors):.2f}",
            f"{inside.mean():.0%}",
            f"{np.median(seconds):.1f}",
        ]


if __name__ == "__main__":
    print_table("Sensors", ["Noise", "Error, taken as white", "Error, untuned", "In band", "Median seconds"], lines())
