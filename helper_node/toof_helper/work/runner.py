"""Runs a node's real jobs, one for each core at a time: in worker processes, or by calls to its service."""

import asyncio
import logging
import time
from collections.abc import Callable, Sequence
from functools import partial

from toof_helper.model.queue import Job
from toof_helper.model.server import Server
from toof_helper.work.http_service import HttpService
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
_RETRY_SERVICE_S = 0.2

log = logging.getLogger("toof")


def has_real_work(scenario: Scenario, name: str) -> bool:
    spec = scenario.node(name)
    is_idle_device = name == LOCAL and not spec.capacity
    return (scenario.work == "cpu" or spec.has_handler) and not is_idle_device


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
        self._name, self._http = name, None
        if spec.service and spec.service.url and scenario.clock == "real":
            self._http = HttpService(spec.service.url, spec.service.content_type)
        self._has_processes = bool(self._handler) or self._computes
        self._is_waiting = False  # For a service that has stopped answering.
        self.workers = [WorkerProcess(self._handler) for _ in range(workers_of(spec))]
        self._taken: set[Job] = set()
        self._ready = asyncio.Event()
        self._cpu_s = self._wall_s = _PROBE_S

    def wake_if_needed(self) -> None:
        if self._next_job():
            self._ready.set()

    async def load(self) -> None:
        """Starts the workers before the node accepts tasks, so that no task waits for a handler to load."""
        if self._http:
            await self._wait_for_service(await self._http.probe())
        if not self._has_processes:
            return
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
                if (self._handler or self._http) and job.task is not None:
                    await self._handle(worker, job)
                else:
                    await self._compute(worker, job)
                await self._end(job)
                if self._has_processes:
                    await worker.restart_if_dead()  # Meanwhile the next job goes to a worker that is loaded.
                continue
            self._ready.clear()
            try:
                await asyncio.wait_for(self._ready.wait(), _PROBE_EVERY_S if probes else None)
            except TimeoutError:
                await self._use_cpu(worker, _PROBE_S, idle_s=_PROBE_EVERY_S)

    async def _end(self, job: Job) -> None:
        """If a job has failed because the service is down, the node goes offline, so its other tasks go elsewhere."""
        cause = ""
        if self._http and job.error and self._is_running(job):
            cause = await self._http.probe()
        self._taken.remove(job)
        self._service.call(partial(self._finish, job))
        if cause and not self._is_waiting:
            self._is_waiting = True
            await self._wait_for_service(cause)
            self._is_waiting = False
            self._set_service_down(False)

    async def _wait_for_service(self, cause: str) -> None:
        """Returns once the service answers, or the helper is stopped. `cause` is the result of the last probe."""
        assert self._http
        logged = ""
        while cause and not self._service.is_stopped:
            if cause != logged:
                log.warning("%s takes no work until its service answers: %s", self._name, cause)
                logged = cause
            if self._is_waiting:  # Each time, as a new run has a new server.
                self._set_service_down(True)
            await asyncio.sleep(_RETRY_SERVICE_S)
            cause = await self._http.probe()
        if logged and not cause:
            log.warning("the service of %s answers now", self._name)

    def _set_service_down(self, is_down: bool) -> None:
        def change(_now: float) -> list[Message]:
            self._server().set_service_down(is_down)
            return []

        self._service.call(change)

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
        if self._http:
            began = time.monotonic()
            job.output, error = await self._http.post(job.payload, self._timeout_s, is_wanted)
            wall_s = 0.0 if error else time.monotonic() - began
        else:
            job.output, error, wall_s = await worker.ask(0.0, job.payload, self._timeout_s, is_wanted)
        job.error = error[:1000].encode(errors="replace").decode()
        until = time.monotonic() + wall_s * (self._server().conditions.slowdown - 1)
        while is_wanted():
            left_s = until - time.monotonic()
            if left_s <= 0:
                break
            await asyncio.sleep(min(left_s, POLL_S))
