"""Draw the figures of the README and of the tutorial.

python -m benchmarks.figure
"""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import tvpfit
from benchmarks.oscillator import FORCES, untuned_request
from tests.support.tutorial import follow, true_power


def over_truth(result, name, truth):
    figure = tvpfit.plot(result, overlay=(name, "Truth", result.grid, truth(np.array(result.grid))))
    figure.legends[0].get_texts()[-1].set_text("Truth")
    return figure


if __name__ == "__main__":
    result = tvpfit.estimate(untuned_request("sine", seed=0))
    over_truth(result, "force", FORCES["sine"]).savefig("docs/force.png", dpi=130)
    with TemporaryDirectory() as folder:
        follow(Path(folder))
        for name in ("first", "second", "third"):
            result = tvpfit.Result.model_validate_json(Path(folder, "tutorial", name, "result.json").read_bytes())
            over_truth(result, "power", true_power).savefig(f"docs/tutorial/{name}.png", dpi=110)
        tvpfit.plot(result, "predictions").savefig("docs/tutorial/prediction.png", dpi=110)
