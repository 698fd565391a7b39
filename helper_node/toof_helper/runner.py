"""Takes a helper's real jobs to a worker process, one at a time, and measures how fast they go."""

import asyncio
import os
import pickle
import signal
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from toof_helper import worker
from toof_helper.fifo import Job
from toof_helper.node import HelperNode
from toof_shared.errors import InputError
from toof_shared.model.scenario import Scenario
from toof_shared.protocol.messages import Message
from toof_shared.runtime.service import Service

_PROBE_S, _PROBE_EVERY_S = 0.01, 1.0  # So that an idle helper still notices a change of speed.
_MEMORY_S = 1.0
_SLICE_S = 0.05


class Runner:
    """Runs a helper's service, and beside it the worker if the scenario has real work."""

    def __init__(
        self, scenario: Scenario, node: HelperNode, service: Service, finish: Callable[[Job, float], list[Message]]
    ) -> None:
        spec = scenario.node(node.name)
        self._node, self._service = node, service
        self._finish = finish
        self._handler, self._timeout_s = spec.handler or "", spec.handler_timeout_s
        self._computes = scenario.work == "cpu"
        self._process: asyncio.subprocess.Process | None = None
        self._ready = asyncio.Event()
        self._cpu_s = self._wall_s = _PROBE_S

    async def run(self) -> None:
        """Returns when the service stops."""
        if not (self._computes or self._handler):
            return await self._service.run()
        self._service.after_call = lambda: self._ready.set() if self._job() else None
        try:
            await self._start()
            jobs = [asyncio.create_task(self._service.run()), asyncio.create_task(self._work())]
            done, _ = await asyncio.wait(jobs, return_when=asyncio.FIRST_COMPLETED)
            for job in jobs:
                job.cancel()
            done.pop().result()
        finally:
            await self._kill()

    def _job(self) -> Job | None:
        jobs = self._node.core.queue.jobs
        return jobs[0] if jobs and jobs[0].real else None

    async def _work(self) -> None:
        while True:
            if job := self._job():
                await (self._handle(job, job.offer.payload) if self._handler and job.offer else self._compute(job))
                self._service.call(partial(self._finish, job))
                continue
            self._ready.clear()
            try:
                await asyncio.wait_for(self._ready.wait(), _PROBE_EVERY_S)
            except TimeoutError:
                if self._computes:
                    await self._burn(_PROBE_S, idle_s=_PROBE_EVERY_S)

    async def _compute(self, job: Job) -> None:
        """In slices, so that a change of speed applies to the work that remains."""
        cycles = job.cycles
        while cycles > 1 and self._job() is job and not job.error:
            hz = self._node.core.conditions.cpu_ghz * 1e9
            cpu_s = min(_SLICE_S, cycles / hz)
            job.error, cycles = await self._burn(cpu_s), cycles - cpu_s * hz

    async def _burn(self, cpu_s: float, idle_s: float = 0.0) -> str:
        clock = asyncio.get_running_loop().time
        began = clock()
        _, error = await self._ask(cpu_s, None, None)
        wall_s = clock() - began
        kept = 0.5 ** ((wall_s + idle_s) / _MEMORY_S)
        self._cpu_s, self._wall_s = kept * self._cpu_s + cpu_s, kept * self._wall_s + wall_s
        self._node.core.efficiency = max(0.001, round(self._cpu_s / self._wall_s, 3))
        return error

    async def _handle(self, job: Job, payload: bytes) -> None:
        job.output, error = await self._ask(0.0, payload, self._timeout_s)
        job.error = error[:1000].encode(errors="replace").decode()

    async def _ask(self, cpu_s: float, payload: bytes | None, timeout_s: float | None) -> tuple[bytes, str]:
        try:
            if self._process is None:
                await self._start()
            assert self._process and self._process.stdin
            self._process.stdin.write(worker.frame(cpu_s, payload))
            return await asyncio.wait_for(self._answer(), timeout_s)
        except TimeoutError:
            error = f"the handler did not return within {timeout_s:g} s"
        except asyncio.IncompleteReadError:
            error = "the worker process died"
        except InputError as refused:  # The handler's file has changed since it last loaded.
            error = str(refused)
        await self._kill()
        return b"", error

    async def _answer(self) -> tuple[bytes, str]:
        assert self._process and self._process.stdout
        length = int.from_bytes(await self._process.stdout.readexactly(worker.LENGTH_BYTES))
        answer: tuple[bytes, str] = pickle.loads(await self._process.stdout.readexactly(length))
        return answer

    async def _start(self) -> None:
        # In a group of its own, so that what a hung handler has started ends with it.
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

    async def _kill(self) -> None:
        process, self._process = self._process, None
        if process:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(process.pid, signal.SIGKILL)
            await process.wait()
