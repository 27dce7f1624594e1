"""How the time of a fit grows with the states: the heat flux into a slab, from two probes inside it.

python -m benchmarks.states
"""

import secrets
from collections.abc import Iterator
from time import process_time
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

import tvpfit
from benchmarks.report import print_table
from tvpfit.arrays import Floats
from tvpfit.pipeline import warm_up

TIMES = np.linspace(0, 1.5, 400)
NOISE = 0.01


def flux(t: Any) -> Any:
    return 1 - np.cos(9 * t) + 1.5 * np.exp(-(((t - 0.7) / 0.08) ** 2))


def request(slices: int, radiates: bool) -> dict[str, Any]:
    """A slab of unit thickness, whose far face is held at 0. One that `radiates` also loses T⁴, and is not linear."""

    def slopes(t: float, temperatures: Floats) -> Floats:
        padded = np.concatenate([[temperatures[0] + flux(t) / slices], temperatures, [0]])
        return np.asarray(slices**2 * np.diff(padded, 2) - radiates * temperatures**4)

    truth = solve_ivp(slopes, TIMES[[0, -1]], np.zeros(slices), "LSODA", TIMES, rtol=1e-8, atol=1e-10).y
    probes = {"near": slices // 10, "far": slices * 4 // 10}
    rng = np.random.default_rng(0)
    readings = {name: rng.normal(truth[place - 1], NOISE) for name, place in probes.items()}
    # No earlier run has compiled a model with this number in it.
    new = 1 + secrets.randbits(20) * 1e-15
    slope = f"{new * slices**2}*(T[i-1] - 2*T[i] + T[i+1])"
    if radiates:
        slope += " - T[i]^4"
    return {
        "model": {
            "equations": {f"T[i = 1..{slices}]": slope},
            "definitions": {"T[0]": f"T[1] + flux/{slices}", f"T[{slices + 1}]": "0"},
            "outputs": {name: f"T[{place}]" for name, place in probes.items()},
        },
        "varying": {"flux": {}},
        "initial": {"T": 0},
        "observations": {"t": TIMES} | readings,
        "seed": 0,
    }


def measured(slices: int, radiates: bool) -> Iterator[str]:
    """The seconds of a first fit, which compiles the model, and of a second. Then the error, as a share of the sd."""
    asked = request(slices, radiates)
    for _ in range(2):
        began = process_time()
        result = tvpfit.estimate(asked)
        yield f"{process_time() - began:.1f}"
    truth = flux(np.array(result.grid))
    yield f"{np.sqrt(np.mean((result.varying['flux'].mean - truth) ** 2)) / truth.std():.1%}"


def main() -> None:
    warm_up()
    print_table(
        f"Seconds of one core, with {len(TIMES)} rows and the form of the curve left open",
        ["States", "Linear: first fit", "Again", "Error", "Radiating: first fit", "Again", "Error"],
        ([slices, *measured(slices, False), *measured(slices, True)] for slices in (10, 20, 50, 100)),
    )


if __name__ == "__main__":
    main()
