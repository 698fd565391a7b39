"""Calls a function in a new interpreter, which ends with it. So nothing that a user's code keeps outlives a run."""

import os
import pickle
import signal
import subprocess
import sys
import threading
import time
import traceback
from collections.abc import Callable
from typing import Any, TypeVar

from toof_shared.errors import ToofError

Answer = TypeVar("Answer")

_THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
_SERVE = f"import pickle, sys; sys.path = pickle.load(sys.stdin.buffer); from {__name__} import serve; serve()"


class Died(ToofError):
    """The process ended with no answer."""


def one_thread() -> dict[str, str]:
    """The environment for a worker, so that the number of cores cannot change a sum."""
    return {name: os.environ.get(name, "1") for name in _THREAD_LIMITS}


def call(function: Callable[..., Answer], *arguments: Any) -> Answer:
    """It has this process's folder, variables and import path. What it prints goes to standard error."""
    request = pickle.dumps(sys.path) + pickle.dumps((function, arguments))
    command, environment = [sys.executable, "-P", "-c", _SERVE], {**os.environ, **one_thread()}
    done = subprocess.run(command, input=request, stdout=subprocess.PIPE, env=environment, check=False)
    if not done.stdout:
        raise Died(f"a worker process died with the code {done.returncode}")
    answer: Answer | ToofError = pickle.loads(done.stdout)
    if isinstance(answer, ToofError):
        raise answer
    return answer


def serve() -> None:
    """The new interpreter's side."""
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    follow(os.getppid())  # On Windows that may be a launcher, not the caller.
    function, arguments = pickle.load(sys.stdin.buffer)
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
