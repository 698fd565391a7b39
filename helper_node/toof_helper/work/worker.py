"""The process that does a helper's real work. If it crashes or hangs, the helper keeps running."""

import hashlib
import os
import pickle
import signal
import sys
import threading
import time
from collections.abc import Callable
from typing import Any, BinaryIO

from toof_shared.errors import InputError
from toof_shared.files import plugins
from toof_shared.limits import MAX_PAYLOAD_BYTES

LENGTH_BYTES = 4
_BLOCK = bytes(1 << 15)


def frame(*values: Any) -> bytes:
    data = pickle.dumps(values)
    return len(data).to_bytes(LENGTH_BYTES) + data


def compute(cpu_s: float) -> None:
    """Uses this much CPU time, so a throttled or busy container takes longer for the same work."""
    until, digest = time.thread_time() + cpu_s, hashlib.sha256()
    while time.thread_time() < until:
        digest.update(_BLOCK)


class _Cancelled(BaseException):
    """Like KeyboardInterrupt, it passes through a handler's `except Exception`."""


def _interrupt(*_: object) -> None:
    signal.signal(signal.SIGUSR1, signal.SIG_IGN)  # So that the handler's cleanup is not interrupted.
    raise _Cancelled


def _handle_while_wanted(handler: Callable[[bytes], Any], payload: bytes) -> tuple[bytes, str]:
    """The helper sends SIGUSR1 if the task leaves the queue. That stops the handler, but the process stays loaded."""
    try:
        signal.signal(signal.SIGUSR1, _interrupt)
        answer = handle(handler, payload)
        signal.signal(signal.SIGUSR1, signal.SIG_IGN)
    except _Cancelled:
        return b"", "the handler was interrupted"
    return answer


def handle(handler: Callable[[bytes], Any], payload: bytes) -> tuple[bytes, str]:
    """The output, and the error if there was one."""
    try:
        output = handler(payload)
        if isinstance(output, str):
            output = output.encode()
    except (Exception, SystemExit) as error:
        return b"", f"the handler raised {plugins.describe_error(error)}"
    if output is None:
        return b"", ""
    if not isinstance(output, bytes | bytearray):
        return b"", f"the handler returned {output!r:.60}; expected bytes, text or None"
    if len(output) > MAX_PAYLOAD_BYTES:
        return b"", f"the handler returned more than the limit of {MAX_PAYLOAD_BYTES >> 20} MiB"
    return bytes(output), ""


def _serve(requests: BinaryIO, answers: BinaryIO, reference: str) -> None:
    handler, error = None, ""
    try:
        handler = plugins.load(reference) if reference else None
    except InputError as refused:
        error = str(refused)
    answer = b"", error
    while True:
        answers.write(frame(*answer))
        answers.flush()
        length = requests.read(LENGTH_BYTES)
        if not length:
            return
        cpu_s, payload = pickle.loads(requests.read(int.from_bytes(length)))
        compute(cpu_s)
        answer = _handle_while_wanted(handler, payload) if handler and payload is not None else (b"", "")


def _exit_with_parent(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(0.5)
    os.killpg(0, signal.SIGKILL)


if __name__ == "__main__":
    pipes = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)  # What a handler prints goes to the log.
    signal.signal(signal.SIGUSR1, signal.SIG_IGN)
    os.nice(10)  # The helper's heartbeat comes first.
    threading.Thread(target=_exit_with_parent, args=(os.getppid(),), daemon=True).start()
    _serve(*pipes, sys.argv[1])
