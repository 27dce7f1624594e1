"""How the files beside this one were made: run in a checkout of e80574c, with the folder to write to as its argument.

Each database has finished, failed, cancelled and queued jobs. `served.json` has what that version answered for them.
"""

import hashlib
import json
import lzma
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.support.jobs import ended, long_request, paper_request, submit
from tests.support.servers import Postgres, postgres_folder
from tests.support.stacks import Distributed, Embedded

LATER = {"observations": {"t": [60.5, 61], "p": [0.41, 0.47], "v": [0.2, None]}}
AHEAD = {"predictions": [{"grid": [0, 30, 60], "initial": {"p": 1, "v": -1}}]}


def populate(stack):
    http, few = stack.http, {"members": 30, "refine": False}
    exploding = {"equations": {"p": "v", "v": "force + exp(exp(p + 9))"}}
    requests = {
        "single pass": paper_request(filter=few),
        "refined": paper_request(filter={"members": 30}, varying={"force": {}}, noise={}),
        "failed": paper_request(filter=few, model=exploding, constants={}),
    }
    jobs = {name: ended(http, submit(http, each, headers={"Idempotency-Key": name})) for name, each in requests.items()}
    parent = jobs["single pass"]["links"]["self"]
    jobs["predicted"] = ended(http, submit(http, AHEAD, f"{parent}/predictions"))
    for worker in stack.workers():
        worker.suspend()
    jobs["cancelled"] = submit(http, paper_request(filter=few))
    http.post(jobs["cancelled"]["links"]["self"] + "/cancel")
    jobs["queued, and longer than a piece"] = submit(http, long_request(15_000, members=30))
    jobs["queued rows"] = submit(http, LATER, f"{parent}/observations")
    jobs["queued predictions"] = submit(http, AHEAD, f"{parent}/predictions")
    served = {}
    for name, job in jobs.items():
        replies = {key: http.get(path) for key, path in job["links"].items()}
        served[name] = {"job": replies.pop("self").json()}
        served[name]["sha256"] = {k: hashlib.sha256(r.content).hexdigest() for k, r in replies.items() if r.is_success}
    return served


def main(out):
    with TemporaryDirectory() as name, closing(Postgres()) as postgres:
        folder, served = Path(name), {}
        with Embedded(folder) as stack:
            served["sqlite"] = populate(stack)
            with closing(sqlite3.connect(folder / "data" / "tvpfit.db")) as connection:
                connection.execute("VACUUM INTO ?", [str(folder / "copy.db")])
        (out / "tvpfit.db.xz").write_bytes(lzma.compress((folder / "copy.db").read_bytes()))
        with Distributed(folder, postgres, workers=1) as stack:
            served["postgres"] = populate(stack)
            dump = subprocess.check_output([postgres_folder() / "pg_dump", "--inserts", "-O", stack.database_url])
        statements = [line for line in dump.splitlines() if line and not line.startswith((b"\\", b"--"))]
        (out / "postgres.sql.xz").write_bytes(lzma.compress(b"\n".join(statements)))
    (out / "served.json").write_text(json.dumps(served, indent=1) + "\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
