"""Runs a helper's real jobs in worker processes, one for each core, and measures their speed."""

import asyncio
import time
from collections.abc import Callable, Sequence
from functools import partial

from toof_helper.model.queue import Job
from toof_helper.model.server import Server
from toof_helper.work.worker_process import POLL_S, WorkerProcess
from toof_shared.protocol.messages import Message
from toof_shared.runtime.service import Service
from toof_shared.scenario.fields import LOCAL
from toof_shared.scenario.node_spec import NodeSpec
from toof_shared.scenario.scenario import Scenario

_PROBE_S, _PROBE_EVERY_S = 0.01, 1.0  # So that an idle helper still notices a change of speed.
_MEMORY_S = 1.0
_SLICE_S = 0.05
_SOON_S = 2.0  # A job that is dropped within this time gets shorter slices, so that it stops on time.


def has_real_work(scenario: Scenario, name: str) -> bool:
    spec = scenario.node(name)
    is_idle_device = name == LOCAL and not spec.capacity
    return (scenario.work == "cpu" or bool(spec.handler)) and not is_idle_device


def workers_of(spec: NodeSpec) -> int:
    """One worker for each core that can be busy."""
    return max(1, min(spec.cores, spec.capacity))


async def run_with_workers(service: Service, runners: Sequence["Runner"]) -> None:
    """Runs a service, and beside it the workers of the queues that it hosts. Returns when the service stops."""
    if not runners:
        return await service.run()

    def wake_runners() -> None:
        for runner in runners:
            runner.wake_if_needed()

    service.after_call = wake_runners
    try:
        for runner in runners:
            await runner.load()
        loops = [service.run(), *(runner.work(worker) for runner in runners for worker in runner.workers)]
        parts = [asyncio.create_task(each) for each in loops]
        done, _ = await asyncio.wait(parts, return_when=asyncio.FIRST_COMPLETED)
        for part in parts:
            part.cancel()
        done.pop().result()
    finally:
        for worker in [worker for runner in runners for worker in runner.workers]:
            await worker.kill()


class Runner:
    """The workers of one queue."""

    def __init__(
        self,
        scenario: Scenario,
        name: str,
        server: Callable[[], Server],
        service: Service,
        finish: Callable[[Job, float], list[Message]],
    ) -> None:
        """`server()` returns the node's server in the current run."""
        spec = scenario.node(name)
        self._server, self._service = server, service
        self._finish = finish
        self._handler, self._timeout_s = spec.handler or "", spec.handler_timeout_s
        self._computes = scenario.work == "cpu"
        self.workers = [WorkerProcess(self._handler) for _ in range(workers_of(spec))]
        self._taken: set[Job] = set()
        self._ready = asyncio.Event()
        self._cpu_s = self._wall_s = _PROBE_S

    def wake_if_needed(self) -> None:
        if self._next_job():
            self._ready.set()

    async def load(self) -> None:
        """Starts the workers before the node accepts tasks, so that no task waits for a handler to load."""
        first, *others = self.workers
        await first.start()  # Alone, because it may fill a cache, and if it fails then all would fail.
        if self._handler:
            for error in await asyncio.gather(*(worker.start() for worker in others), return_exceptions=True):
                if error:
                    raise error

    def _next_job(self) -> Job | None:
        return next((job for job in self._server().queue.running if job.real and job not in self._taken), None)

    def _is_running(self, job: Job) -> bool:
        """False once the job has been dropped, alone or with the whole queue."""
        return job in self._server().queue.running

    async def work(self, worker: WorkerProcess) -> None:
        """Keeps one worker busy, for ever."""
        probes = self._computes and worker is self.workers[0]
        while True:
            if job := self._next_job():
                self._taken.add(job)
                if self._handler and job.task is not None:
                    await self._handle(worker, job)
                else:
                    await self._compute(worker, job)
                self._taken.remove(job)
                self._service.call(partial(self._finish, job))
                await worker.restart_if_dead()  # Meanwhile the next job goes to a worker that is loaded.
                continue
            self._ready.clear()
            try:
                await asyncio.wait_for(self._ready.wait(), _PROBE_EVERY_S if probes else None)
            except TimeoutError:
                await self._use_cpu(worker, _PROBE_S, idle_s=_PROBE_EVERY_S)

    async def _compute(self, worker: WorkerProcess, job: Job) -> None:
        """Computes in slices, so that a change of speed applies to the remaining work."""
        cycles = job.cycles
        while cycles > 1 and self._is_running(job) and not job.error:
            slice_s = POLL_S if job.drop_s < self._server().now + _SOON_S else _SLICE_S
            hz = self._server().conditions.true_ghz * 1e9
            cpu_s = min(slice_s, cycles / hz)
            job.error = await self._use_cpu(worker, cpu_s)
            cycles -= cpu_s * hz

    async def _use_cpu(self, worker: WorkerProcess, cpu_s: float, idle_s: float = 0.0) -> str:
        _, error, wall_s = await worker.ask(cpu_s, None, None)
        kept = 0.5 ** ((wall_s + idle_s) / _MEMORY_S)
        self._cpu_s, self._wall_s = kept * self._cpu_s + cpu_s, kept * self._wall_s + wall_s
        self._server().efficiency = max(0.001, round(self._cpu_s / self._wall_s, 3))
        return error

    async def _handle(self, worker: WorkerProcess, job: Job) -> None:
        is_wanted = partial(self._is_running, job)
        job.output, error, wall_s = await worker.ask(0.0, job.payload, self._timeout_s, is_wanted)
        job.error = error[:1000].encode(errors="replace").decode()
        until = time.monotonic() + wall_s * (self._server().conditions.slowdown - 1)
        while is_wanted():
            left_s = until - time.monotonic()
            if left_s <= 0:
                break
            await asyncio.sleep(min(left_s, POLL_S))
