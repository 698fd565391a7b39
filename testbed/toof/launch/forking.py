"""Starts a `toof` command as a fork of this process, which saves it a second of imports."""

import gc
import os
import signal
import sys
import traceback
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from importlib.util import find_spec
from io import FileIO
from pathlib import Path
from typing import NoReturn
from weakref import WeakSet

from toof.stop_signals import stop_signals

Main = Callable[[list[str]], None]  # Runs a `toof` command, given its arguments.

_inputs: WeakSet[FileIO] = WeakSet()  # The input pipes of earlier forks, which a later fork must not hold open.


def can_fork() -> bool:
    """Forking is safe only on Linux with no other thread. It needs setproctitle, so `ps` can tell services apart."""
    with suppress(OSError):
        return len(os.listdir("/proc/self/task")) == 1 and find_spec("setproctitle") is not None
    return False


class Fork:
    """Acts as a `Popen` of the command, with an input pipe, output on standard error, and its own process group."""

    def __init__(self, main: Main, arguments: list[str], environment: dict[str, str], *, title: str) -> None:
        self._code: int | None = None
        reading, writing = os.pipe()
        self.stdin = FileIO(writing, "w")
        _inputs.add(self.stdin)
        sys.stdout.flush()
        gc.freeze()  # Otherwise each child's collector would touch the shared pages, and so copy them.
        self.pid = os.fork()
        if not self.pid:
            _run_child(main, arguments, environment, title=title, input_fd=reading)
        os.setpgid(self.pid, self.pid)  # The child does so too, as either may run first.
        os.close(reading)

    def poll(self) -> int | None:
        return self._reap(os.WNOHANG)

    def wait(self) -> int | None:
        return self._reap(0)

    def send_signal(self, number: int) -> None:
        if self.poll() is None:
            os.kill(self.pid, number)

    def _reap(self, flags: int) -> int | None:
        if self._code is None:
            pid, status = os.waitpid(self.pid, flags)
            self._code = os.waitstatus_to_exitcode(status) if pid else None
        return self._code


def _run_child(main: Main, arguments: list[str], environment: dict[str, str], *, title: str, input_fd: int) -> NoReturn:
    """In the child. It must never return into the parent's code, nor run the parent's exit handlers."""
    code = 1
    try:
        os.setpgid(0, 0)
        for number in stop_signals():
            signal.signal(number, signal.SIG_DFL)
        for pipe in _inputs:
            pipe.close()
        os.dup2(input_fd, 0)
        os.dup2(2, 1)
        _rename(title, short=f"toof {arguments[0]}")
        os.environ.update(environment)
        main(arguments)
    except SystemExit as end:
        code = end.code if isinstance(end.code, int) else int(end.code is not None)
    except BaseException:
        traceback.print_exc()
    finally:
        with suppress(OSError):
            sys.stdout.flush()
        os._exit(code)


def _rename(title: str, *, short: str) -> None:
    """For `ps` and `top`. The title is padded, as tools would read a shorter title as a single argument."""
    names = import_module("setproctitle")
    names.setproctitle(title.ljust(len(Path("/proc/self/cmdline").read_bytes())))
    names.setthreadtitle(short)
