"""Calls a function in a process that ends with it. So nothing that a user's code keeps outlives a run.

A new interpreter spends half a second on imports. A *fork server* pays that once: it imports only our own code, runs
nothing itself, and forks for each call. The fork ends as any program does, so the user's files are flushed.
"""

import gc
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
import traceback
import warnings
from collections.abc import Callable
from importlib import import_module
from typing import Any, BinaryIO, TypeVar

from toof_shared.errors import ToofError

Answer = TypeVar("Answer")

_THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
_START = f"import pickle, sys; sys.path = pickle.load(sys.stdin.buffer); import {__name__} as isolation; isolation."


class Died(ToofError):
    """The process ended with no answer."""


def one_thread() -> dict[str, str]:
    """The environment for a worker, so that the number of cores cannot change a sum."""
    return {name: os.environ.get(name, "1") for name in _THREAD_LIMITS}


def call(function: Callable[..., Answer], *arguments: Any) -> Answer:
    """In a new interpreter with this process's folder, variables and import path. It prints to standard error."""
    with _start("serve_once()") as process:
        pickled, _ = process.communicate(pickle.dumps(sys.path) + pickle.dumps((function, arguments)))
    answer: Answer = _unpack(process.returncode, pickled)
    return answer


class ForkServer:
    """For one thread. The server ends with this process, and keeps the folder and variables that it began with."""

    def __init__(self, module: str) -> None:
        """`module` is imported once, for all the calls."""
        self._process = _start(f"serve_forks({module!r})")
        self._send(sys.path)

    def call(self, function: Callable[..., Answer], *arguments: Any) -> Answer:
        assert self._process.stdout
        try:
            self._send(pickle.dumps((function, arguments)))
            code, pickled = pickle.load(self._process.stdout)
        except (BrokenPipeError, EOFError, pickle.UnpicklingError):
            code, pickled = self._process.wait(), b""
        answer: Answer = _unpack(code, pickled)
        return answer

    def _send(self, message: object) -> None:
        assert self._process.stdin
        pickle.dump(message, self._process.stdin)
        self._process.stdin.flush()


def _start(serve: str) -> subprocess.Popen[bytes]:
    command, environment = [sys.executable, "-P", "-c", _START + serve], {**os.environ, **one_thread()}
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment)


def _unpack(code: int, pickled: bytes) -> Any:
    if not pickled:
        raise Died(f"a worker process died with the code {code}")
    answer = pickle.loads(pickled)
    if isinstance(answer, ToofError):
        raise answer
    return answer


def serve_once() -> None:
    """The new interpreter's side of `call`."""
    answers = _begin_serving()
    _answer(sys.stdin.buffer.read(), answers)


def serve_forks(module: str) -> None:
    """The fork server's side. It returns in each fork, and in the server once its caller has gone."""
    answers = _begin_serving()
    import_module(module)
    gc.freeze()  # Otherwise each fork would look through all these objects as it ends.
    while True:
        try:
            request = pickle.load(sys.stdin.buffer)
        except EOFError:
            return None
        reading, writing = os.pipe()
        server = os.getpid()
        with warnings.catch_warnings(action="ignore"):  # The only other thread sleeps, and holds no lock.
            fork = os.fork()
        if not fork:
            answers.close()
            os.close(reading)
            os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
            follow(server)
            import_module("numpy.random").seed()  # As in a new interpreter. `random` does this by itself.
            return _answer(request, os.fdopen(writing, "wb"))
        os.close(writing)
        with os.fdopen(reading, "rb") as from_fork:
            pickled = from_fork.read()
        pickle.dump((os.waitstatus_to_exitcode(os.waitpid(fork, 0)[1]), pickled), answers)
        answers.flush()


def _begin_serving() -> BinaryIO:
    """Returns where the answers go."""
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    follow(os.getppid())  # On Windows that may be a launcher, not the caller.
    return answers


def _answer(request: bytes, answers: BinaryIO) -> None:
    function, arguments = pickle.loads(request)
    try:
        answer = function(*arguments)
    except ToofError as error:
        answer = error
    except Exception:
        answer = ToofError(traceback.format_exc())
    with answers:
        pickle.dump(answer, answers)


def follow(parent: int) -> None:
    """In a worker: Ctrl-C is left to the parent, and the worker ends when that does."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    sys.stdout = sys.stderr  # Whatever a user's policy prints.
    threading.Thread(target=watch, daemon=True).start()
