"""Draw the README's figure: the paper's oscillator, with nothing told about the force.

python -m benchmarks.figure
"""

import numpy as np

import tvpfit
from benchmarks.oscillator import FORCES, untuned_request

if __name__ == "__main__":
    result = tvpfit.estimate(untuned_request("sine", seed=0))
    figure = tvpfit.plot(result, "curves")
    figure.axes[0].plot(result.grid, FORCES["sine"](np.array(result.grid)), "k--", linewidth=0.9)
    figure.savefig("docs/force.png", dpi=130)
