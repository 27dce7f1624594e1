"""How the folder 6c8bfe7 was filled: run in a checkout of that commit, with the folder to write to as its argument.

The database has walks, runs, a calibration and a batch. `served.json` has what that version answered for them.
"""

import hashlib
import json
import lzma
import sqlite3
import sys
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from tests.support.jobs import WAIT, ended, paper_request, submit
from tests.support.stacks import Embedded

ROWS = 80
AHEAD = {"grid": [40, 79, 85]}
GRID = {"grid": [0, 40, 79]}
MODEL = {"equations": {"T": "power - loss*T"}}


def heated(seed, well=0):
    """A block under a power that is held from row to row, integrated exactly."""
    rng = np.random.default_rng(seed)
    power = 2 + np.cumsum(rng.normal(0, 0.3, ROWS + 2))
    kept = np.exp(-0.2)
    temperature = [10.0]
    for each in power[:-1]:
        temperature.append(kept * temperature[-1] + (1 - kept) * each / 0.2)
    readings = temperature + np.random.default_rng([seed, well, 1]).normal(0, 0.03, ROWS + 2)
    return {"t": list(range(ROWS + 2)), "T": readings.round(3).tolist(), "power": power.round(3).tolist()}


def rows(seed, logged=False, part=slice(ROWS), well=0):
    return {name: column[part] for name, column in heated(seed, well).items() if logged or name != "power"}


def request(**keys):
    common = {"model": MODEL, "constants": {"loss": 0.2}, "varying": {"power": {}}, "filter": {"members": 30}}
    return common | {"seed": 0} | ({} if "runs" in keys else GRID) | keys


def populate(stack):
    http = stack.http
    walk = {"power": {"basis": "walk"}}
    doubtful = {"loss": {"low": 0.05, "high": 1}}
    logged = {f"day{seed}": {"observations": rows(seed, logged=True), "recorded": {"power": "hold"}} for seed in (1, 2)}
    wells_of_one_power = {name: {"observations": rows(0, well=well)} | GRID for well, name in enumerate("ab")}
    requests = {
        "walk": request(varying=walk, observations=rows(0)),
        "walk in a single pass": request(varying=walk, observations=rows(0), filter={"members": 200, "refine": False}),
        "runs": request(varying=walk, runs={"a": {"observations": rows(0)} | GRID, "b": {"observations": rows(3)}}),
        "shared": request(varying={"power": {"shared": True}}, runs=wells_of_one_power),
        "calibrating": request(constants=doubtful, runs=logged),
    }
    jobs = {name: ended(http, submit(http, each)) for name, each in requests.items()}
    calibrated = request(constants={}, calibration=jobs["calibrating"]["id"], observations=rows(0))
    jobs["calibrated"] = ended(http, submit(http, calibrated))
    wells = [paper_request(label=label, filter={"members": 30, "refine": False}) for label in ("A1", "A2")]
    jobs["batch"] = submit(http, {"requests": wells}, "/v1/batches", headers=WAIT)
    served = {}
    for name, job in jobs.items():
        replies = {key: http.get(path) for key, path in job["links"].items()}
        served[name] = {"job": replies.pop("self").json()}
        served[name]["sha256"] = {k: hashlib.sha256(r.content).hexdigest() for k, r in replies.items() if r.is_success}
    return served


def main(out):
    with TemporaryDirectory() as name:
        folder = Path(name)
        with Embedded(folder) as stack:
            served = populate(stack)
            with closing(sqlite3.connect(folder / "data" / "tvpfit.db")) as connection:
                connection.execute("VACUUM INTO ?", [str(folder / "copy.db")])
        (out / "tvpfit.db.xz").write_bytes(lzma.compress((folder / "copy.db").read_bytes()))
    (out / "served.json").write_text(json.dumps(served, indent=1) + "\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
