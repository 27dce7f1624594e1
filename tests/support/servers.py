"""A Postgres cluster, a pooler for it and a Redis server of our own, on loopback."""

import os
import pwd
import secrets
import shutil
import signal
import subprocess
import tempfile
from pathlib import Path

import psycopg
import pytest
import redis

from tests.support.processes import Daemon, eventually, free_port
from tvpfit_cli.embedded import valkey_binary


def postgres_folder():
    """Where the server's programs are, if anywhere. Debian keeps them off the PATH."""
    found = shutil.which("initdb") or max(Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None)
    return found and Path(found).resolve().parent


class Postgres:
    def __init__(self, durable=False):
        programs, self.port = postgres_folder(), free_port()
        self.folder = Path(tempfile.mkdtemp(prefix="tvpfit-postgres-"))
        options = {"cwd": self.folder}
        if os.geteuid() == 0:
            # Postgres refuses to run as root.
            nobody = pwd.getpwnam("nobody")
            os.chown(self.folder, nobody.pw_uid, nobody.pw_gid)
            options |= {"user": nobody.pw_uid, "group": nobody.pw_gid, "extra_groups": []}
        self.options, data = options, self.folder / "data"
        initdb = [programs / "initdb", "-D", data, "-U", "tvpfit", "-A", "trust", "-E", "UTF8", "--no-locale", "-N"]
        subprocess.run(initdb, check=True, capture_output=True, **options)
        command = [programs / "postgres", "-D", data, "-h", "127.0.0.1", "-p", self.port, "-k", self.folder]
        self.daemon = Daemon([*command, "-c", f"fsync={durable}"], self.folder / "log", **options)
        self.start()

    def url(self, name="postgres"):
        return f"postgresql://tvpfit@127.0.0.1:{self.port}/{name}"

    def new_database(self):
        name = f"test_{secrets.token_hex(4)}"
        with psycopg.connect(self.url(), autocommit=True) as connection:
            connection.execute(f"CREATE DATABASE {name}")
        return self.url(name)

    def start(self):
        self.daemon.start()
        eventually(self._answers)

    def stop(self):
        """Without waiting for clients, as in a restart."""
        if self.daemon.process.poll() is None:
            self.daemon.process.send_signal(signal.SIGINT)
            self.daemon.process.wait(60)

    def close(self):
        self.stop()
        shutil.rmtree(self.folder)

    def _answers(self):
        assert self.daemon.process.poll() is None, self.daemon.output()
        try:
            psycopg.connect(self.url()).close()
        except psycopg.OperationalError:
            return False
        return True


class PgBouncer:
    """In transaction mode, with fewer sessions than clients."""

    def __init__(self, postgres):
        if not (program := shutil.which("pgbouncer", path=f"{os.environ['PATH']}:/usr/sbin")):
            pytest.skip("PgBouncer is not installed")
        self.postgres, self.port = postgres, free_port()
        settings = {"listen_addr": "127.0.0.1", "listen_port": self.port, "unix_socket_dir": "", "auth_type": "any"}
        settings |= {"pool_mode": "transaction", "default_pool_size": 3}
        lines = ["[databases]", f"* = host=127.0.0.1 port={postgres.port} user=tvpfit", "[pgbouncer]"]
        file = postgres.folder / "pgbouncer.ini"
        file.write_text("\n".join([*lines, *(f"{name} = {value}" for name, value in settings.items()), ""]))
        self.daemon = Daemon([program, file], postgres.folder / "pgbouncer.log", **postgres.options).start()
        eventually(lambda: "process up" in self.daemon.output())

    def instead_of(self, url):
        return url.replace(f":{self.postgres.port}/", f":{self.port}/")

    def close(self):
        self.daemon.stop()


class Redis(Daemon):
    """Redis itself where it is installed, else the Valkey that `tvpfit serve` embeds."""

    def __init__(self, folder, *more):
        port = free_port()
        self.url = f"redis://127.0.0.1:{port}/0"
        options = ["--bind", "127.0.0.1", "--port", port, "--save", "", "--dir", folder, *more]
        super().__init__([shutil.which("redis-server") or valkey_binary(), *options], folder / "redis.log")

    def start(self):
        super().start()
        eventually(self._answers)
        return self

    def _answers(self):
        try:
            with redis.from_url(self.url) as client:
                return client.ping()
        except redis.ConnectionError:
            return False
