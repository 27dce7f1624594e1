"""Starting processes, and waiting for things to happen."""

import json
import os
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress

import psutil

IN_CI = os.environ.get("CI") == "true"
TVPFIT = [sys.executable, "-P", "-m", "tvpfit_cli"]


def eventually(check, seconds=60, pause=0.05):
    """The first true value of `check()`. The deadline only keeps a broken test from hanging."""
    deadline = time.monotonic() + seconds
    while not (value := check()):
        assert time.monotonic() < deadline, f"still false after {seconds} s: {check}"
        time.sleep(pause)
    return value


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def environment(**settings):
    """Ours, without the developer's own service settings, and with `limits__rows=5` as TVPFIT_LIMITS__ROWS."""
    kept = {name: value for name, value in os.environ.items() if name == "TVPFIT_CACHE_DIR" or "TVPFIT_" not in name}
    return kept | {f"TVPFIT_{name.upper()}": str(value) for name, value in settings.items()}


def tvpfit(*arguments, **settings):
    """Run the command to its end."""
    command = [*TVPFIT, *map(str, arguments)]
    return subprocess.run(command, env=environment(**settings), capture_output=True, text=True, timeout=120)


def is_alive(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@contextmanager
def frozen(process):
    process.suspend()
    try:
        yield
    finally:
        process.resume()


class Daemon:
    """A long-running command, with its output in a file."""

    def __init__(self, command, log, **options):
        self.command, self.log, self.options = [str(word) for word in command], log, options
        self.process = None

    def start(self):
        with self.log.open("ab") as output:
            streams = {"stdin": subprocess.DEVNULL, "stdout": output, "stderr": output}
            self.process = psutil.Popen(self.command, start_new_session=True, **streams, **self.options)
        return self

    def family(self):
        try:
            return [self.process, *self.process.children(recursive=True)]
        except psutil.NoSuchProcess:
            return []

    def kill(self):
        self.process.kill()
        self.process.wait()

    def stop(self):
        if self.process is None or self.process.poll() is not None:
            return
        family = self.family()
        self.process.terminate()
        with suppress(psutil.TimeoutExpired):
            self.process.wait(20)
        for process in family:
            with suppress(psutil.NoSuchProcess):
                process.kill()

    def output(self):
        return self.log.read_text(errors="replace") if self.log.exists() else ""

    def log_lines(self):
        return [json.loads(line) for line in self.output().splitlines(keepends=True) if line[0] + line[-2:] == "{}\n"]
