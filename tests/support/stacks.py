"""The service as real processes, in its two shapes, with the same handles on each for breaking it."""

from contextlib import ExitStack, suppress

import httpx
import psutil
from sqlalchemy import select

from tests.support.processes import TVPFIT, Daemon, environment, eventually, free_port, is_alive, tvpfit
from tests.support.servers import Redis
from tvpfit_store.database import Database
from tvpfit_store.jobs import JobStore
from tvpfit_store.keys import KeyStore
from tvpfit_store.schema import jobs

# The first start compiles the kernels.
STARTUP_SECONDS = 600


class Stack:
    """Use as a context manager. `url` is the API's address, `http` a client for it, `store` and `keys` its data."""

    def __init__(self, folder, database_url):
        self.folder, self.port = folder, free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        self.database_url = database_url
        self.database = Database(database_url)
        self.store, self.keys = JobStore(self.database), KeyStore(self.database)
        self.http = self.client()
        self.daemons = []

    def client(self, key=None):
        headers = {"Authorization": f"Bearer {key}"} if key else {}
        return httpx.Client(base_url=self.url, headers=headers, timeout=STARTUP_SECONDS, trust_env=False)

    def __enter__(self):
        with ExitStack() as on_failure:
            on_failure.push(self)
            self.start()
            self.wait_until_ready()
            on_failure.pop_all()
        return self

    def __exit__(self, *_):
        self.http.close()
        self.database.close()
        for daemon in reversed(self.daemons):
            daemon.stop()

    def revive(self):
        """Start again the commands that have died, as a container engine or an init system would."""
        for daemon in self.daemons:
            if not is_alive(daemon.process):
                daemon.process.wait()
                daemon.start()

    def is_ready(self):
        try:
            return self.http.get("/health/ready?workers=1", timeout=10).status_code == 200
        except httpx.TransportError:
            return False

    def wait_until_ready(self):
        def ready():
            assert all(daemon.process.poll() is None for daemon in self.daemons), self.output()
            started = {line["pid"] for line in self.log_lines() if line["message"] == "worker ready"}
            workers = self.workers()
            return workers and all(worker.pid in started for worker in workers) and self.is_ready()

        eventually(ready, STARTUP_SECONDS, pause=0.1)

    def output(self):
        return "\n".join(daemon.output() for daemon in self.daemons)

    def log_lines(self):
        return [line for daemon in self.daemons for line in daemon.log_lines()]

    def runner_of(self, job_id):
        """The pool process that has claimed a job, if one has and is alive."""
        with self.database.transaction() as connection:
            claim = connection.scalar(select(jobs.c.claim).where(jobs.c.id == job_id))
        with suppress(psutil.NoSuchProcess):
            process = claim and psutil.Process(int(claim.split(":")[-2]))
            return process if process and is_alive(process) else None


class Embedded(Stack):
    """`tvpfit serve`. Keywords are settings: `lease_seconds=2`, `limits__rows=10`."""

    def __init__(self, folder, *arguments, workers=2, **settings):
        super().__init__(folder, f"sqlite:///{folder}/data/tvpfit.db")
        command = [*TVPFIT, "serve", "--port", self.port, "--data-dir", folder / "data", "--workers", workers]
        self.serve = Daemon([*command, *arguments], folder / "serve.log", env=environment(**settings))
        self.daemons = [self.serve]

    def start(self):
        self.serve.start()

    def workers(self):
        return self._parts("tvpfit_cli worker")

    def api(self):
        return eventually(lambda: self._parts("tvpfit_cli api"))[0]

    def broker(self):
        return eventually(lambda: self._parts("valkey-server"))[0]

    @property
    def broker_url(self):
        return self.api().environ()["TVPFIT_BROKER_URL"]

    def _parts(self, words):
        found = []
        for child in self.serve.process.children():
            with suppress(psutil.NoSuchProcess):
                if words in " ".join(child.cmdline()):
                    found.append(child)
        return found


class Distributed(Stack):
    """The commands of docker-compose.yml, as processes against Postgres and Redis."""

    def __init__(self, folder, postgres, workers=2, concurrency=1, **settings):
        super().__init__(folder, postgres.new_database())
        self.postgres, self.redis = postgres, Redis(folder)
        self.broker_url = self.redis.url
        env = environment(database_url=self.database_url, broker_url=self.broker_url, **settings)
        self._api = Daemon([*TVPFIT, "api", "--port", self.port], folder / "api.log", env=env)
        command = [*TVPFIT, "worker", "--concurrency", concurrency]
        self._workers = [Daemon(command, folder / f"worker{index}.log", env=env) for index in range(workers)]
        self.daemons = [self.redis, self._api, *self._workers]

    def start(self):
        migrated = tvpfit("migrate", database_url=self.database_url)
        assert migrated.returncode == 0, migrated.stderr
        for daemon in self.daemons:
            daemon.start()

    def workers(self):
        return [daemon.process for daemon in self._workers]

    def api(self):
        return self._api.process

    def broker(self):
        return self.redis.process
