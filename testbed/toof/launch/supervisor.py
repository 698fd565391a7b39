"""Child processes that are restarted when killed, and that never outlive their parent."""

import os
import signal
import subprocess
import sys
import threading
import time
from contextlib import suppress

from toof.launch.forking import Fork, Main, can_fork
from toof_shared.errors import ToofError

ALREADY_WARNED = "TOOF_WARNED"  # The launcher has shown the scenario's warnings, so its children need not.

_LIFELINE = "TOOF_LIFELINE"
_QUICK_S = 3.0
_QUICK_DEATHS = 5


class Child:
    """One `toof` service, in a process group of its own so that Ctrl-C reaches only the launcher.

    Given a `main`, the first start is a fork that calls `main`. A restart is always a new interpreter.
    """

    def __init__(self, name: str, arguments: list[str], environment: dict[str, str], main: Main | None = None) -> None:
        self.name = name
        self._command = [sys.executable, "-P", "-m", "toof", *arguments]
        self._environment = {**environment, _LIFELINE: "1", ALREADY_WARNED: "1"}
        self._quick_deaths = 0
        self._started = time.monotonic()
        self._process = (
            Fork(main, arguments, self._environment, title=" ".join(self._command))
            if main and can_fork()
            else self._spawn()
        )

    def poll(self) -> int | None:
        return self._process.poll()

    def restart_if_dead(self) -> None:
        """Restarts the service, unless it keeps dying as soon as it starts."""
        self._quick_deaths = self._quick_deaths + 1 if time.monotonic() - self._started < _QUICK_S else 0
        if self._quick_deaths >= _QUICK_DEATHS:
            raise ToofError(f"{self.name} cannot start: it died {_QUICK_DEATHS} times in a row")
        self.kill()
        self._started, self._process = time.monotonic(), self._spawn()

    def ask_to_stop(self) -> None:
        for number in (signal.SIGTERM, signal.SIGCONT):
            self._process.send_signal(number)

    def kill(self) -> None:
        """Kills the whole process group, including any broker or worker that the service started."""
        if self._process.stdin and not self._process.stdin.closed:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(self._process.pid, signal.SIGKILL)
            self._process.wait()
            self._process.stdin.close()

    def _spawn(self) -> "subprocess.Popen[bytes]":
        # A child's output goes to standard error, which keeps standard output for the summary.
        return subprocess.Popen(self._command, stdin=subprocess.PIPE, stdout=2, env=self._environment, process_group=0)


def hold_lifeline() -> None:
    """In a child: stops the child when its standard input closes, which happens however the launcher dies."""

    def watch() -> None:
        while os.read(0, 1):
            pass
        os.kill(os.getpid(), signal.SIGTERM)
        time.sleep(1)
        os.killpg(0, signal.SIGKILL)

    if os.environ.pop(_LIFELINE, None):
        threading.Thread(target=watch, daemon=True).start()
