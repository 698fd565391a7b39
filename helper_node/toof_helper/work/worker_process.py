"""A helper's end of one worker process."""

import asyncio
import os
import pickle
import signal
import sys
import time
from collections.abc import Callable
from contextlib import suppress

from toof_helper.work import worker
from toof_shared.errors import InputError

POLL_S = 0.01  # How often real work checks that its task is still in the queue.
_MAX_INTERRUPTS = 50  # Sent `POLL_S` apart, before the process is killed.


class _Stuck(Exception):
    """The handler keeps running although it has been interrupted."""


class WorkerProcess:
    """The process is started when it is first needed, and again whenever it has ended."""

    def __init__(self, handler: str) -> None:
        self._handler = handler
        self._process: asyncio.subprocess.Process | None = None

    async def ask(
        self, cpu_s: float, payload: bytes | None, timeout_s: float | None, is_wanted: Callable[[], bool] = lambda: True
    ) -> tuple[bytes, str, float]:
        """Computes for `cpu_s`, then handles the payload. Returns the output, any error, and the time taken.

        A handler whose work is no longer wanted is interrupted, and killed if it does not stop. A process that is
        still loading is not interrupted, because under short deadlines it would never finish loading.
        """
        try:
            if self._process is None:
                await self.start()
            if not is_wanted():
                return b"", "", 0.0
            assert self._process and self._process.stdin
            self._process.stdin.write(worker.frame(cpu_s, payload))
            began = time.monotonic()
            return *await asyncio.wait_for(self._answer_if(is_wanted), timeout_s), time.monotonic() - began
        except TimeoutError:
            error = f"the handler did not return within {timeout_s:g} s"
        except _Stuck:
            error = "the handler was killed"
        except asyncio.IncompleteReadError:
            error = "the worker process died"
        except InputError as refused:  # The handler's file has changed since it last loaded.
            error = str(refused)
        await self.kill()
        return b"", error, 0.0

    async def _answer_if(self, is_wanted: Callable[[], bool]) -> tuple[bytes, str]:
        assert self._process
        answer = asyncio.ensure_future(self._answer())
        interrupts = 0
        try:
            while not answer.done():
                if not is_wanted():
                    interrupts += 1  # Repeated, because a signal just before the handler starts is ignored.
                    if interrupts > _MAX_INTERRUPTS:
                        raise _Stuck
                    with suppress(ProcessLookupError):
                        os.kill(self._process.pid, signal.SIGUSR1)
                await asyncio.wait([answer], timeout=POLL_S)
            return answer.result()
        finally:
            answer.cancel()

    async def _answer(self) -> tuple[bytes, str]:
        assert self._process and self._process.stdout
        length = int.from_bytes(await self._process.stdout.readexactly(worker.LENGTH_BYTES))
        answer: tuple[bytes, str] = pickle.loads(await self._process.stdout.readexactly(length))
        return answer

    async def start(self) -> None:
        """Raises if the handler cannot be loaded."""
        # In its own process group, so that the child processes of a hung handler are killed with it.
        self._process = await asyncio.create_subprocess_exec(
            sys.executable,
            "-P",
            "-m",
            worker.__name__,
            self._handler,
            stdin=asyncio.subprocess.PIPE,
            stdout=asyncio.subprocess.PIPE,
            process_group=0,
            env={name: value for name, value in os.environ.items() if name != "TOOF_PASSWORD"},
        )
        try:
            error = (await self._answer())[1]
        except asyncio.IncompleteReadError:
            error = f"{self._handler}: its process died while loading it"
        if error:
            raise InputError(error)

    async def restart_if_dead(self) -> None:
        """Restarts the process if it has ended. If the handler no longer loads, the next `ask` returns the reason."""
        if self._process is None:
            try:
                await self.start()
            except InputError:
                await self.kill()

    async def kill(self) -> None:
        process, self._process = self._process, None
        if process:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(process.pid, signal.SIGKILL)
            await process.wait()
