"""Keeping child processes running, and leaving none behind however this one ends."""

import subprocess
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress

from tvpfit_store.logs import warn

# A part that dies sooner than this would probably do so again, so it is started after a growing pause.
_STEADY_SECONDS = 10.0
_LONGEST_PAUSE = 5.0


class Part:
    """A command in a process group of its own, so that Ctrl-C reaches only us and we choose the order of stopping."""

    def __init__(
        self, name: str, command: Sequence[str], environment: Mapping[str, str], pass_fds: Sequence[int] = ()
    ) -> None:
        self.name = name
        self._command = command
        self._environment = environment
        self._pass_fds = pass_fds
        self._pause = 0.0
        self._restart_at: float | None = None
        self._start()

    def _start(self) -> None:
        self._started = time.monotonic()
        self._process = subprocess.Popen(
            self._command,
            env=self._environment,
            pass_fds=self._pass_fds,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            start_new_session=True,
        )
        # It kills the group when its input closes, which the kernel sees to even if we get SIGKILL.
        self._reaper = subprocess.Popen(
            ["/bin/sh", "-c", f"read _; kill -s KILL -- -{self._process.pid}"],
            stdin=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )

    def keep_running(self) -> None:
        now = time.monotonic()
        if self._restart_at is None and self._process.poll() is not None:
            self._reaper.communicate()
            if now - self._started > _STEADY_SECONDS:
                self._pause = 0.0
            else:
                self._pause = min(2 * self._pause + 0.1, _LONGEST_PAUSE)
            self._restart_at = now + self._pause
            warn("a part died and is started again", name=self.name, exit_code=self._process.returncode)
        if self._restart_at is not None and now >= self._restart_at:
            self._restart_at = None
            self._start()

    @property
    def seconds_up(self) -> float:
        return time.monotonic() - self._started if self._process.poll() is None else 0.0

    def kill(self) -> None:
        self._process.kill()

    def ask_to_stop(self) -> None:
        self._process.terminate()

    def finish(self, seconds: float) -> None:
        """Wait so long for the part to stop, then kill whatever is left of its group."""
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(seconds)
        if self._restart_at is None:
            self._reaper.communicate()
        self._process.kill()
        self._process.wait()
