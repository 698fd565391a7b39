"""Runs simulations on this machine's cores, or on a Dask cluster."""

import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from multiprocessing.connection import Connection
from typing import Any

from toof.experiments.curves import Curves
from toof.experiments.plan import fingerprint
from toof.simulator import Simulation
from toof_shared.errors import InputError, ToofError
from toof_shared.model.scenario import Scenario


def run_one(resolved: dict[str, Any], seed: int, expected: str) -> dict[str, Any]:
    scenario = Scenario.model_validate(resolved | {"seed": seed})
    if fingerprint(scenario) != expected:
        raise ToofError("a worker has another version of toof or of the scenario's files, or a file has just changed")
    curves = Curves(resolved["tasks"])
    recorder = Simulation(scenario).run(
        on_end=lambda o, facts: curves.add(
            o.task, facts.regret, facts.happy, o.latency_s, facts.queue_length if facts.node else None
        )
    )
    return {"summary": recorder.summary(), "curves": curves.data()}


@contextmanager
def on_this_machine(jobs: int | None) -> Iterator[Executor]:
    # Forking starts at once, and needs no `__main__` guard in the user's script.
    context = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    hear_stop, say_stop = context.Pipe(duplex=False)
    with hear_stop, say_stop, ProcessPoolExecutor(jobs or cores, context, _prepare, (hear_stop, os.getpid())) as pool:
        try:
            yield pool
        except BaseException as error:
            say_stop.send(None)
            if isinstance(error, BrokenProcessPool):
                raise ToofError("a worker process died; the runs that had finished are kept") from None
            raise


def _prepare(stop: Connection, parent: int) -> None:
    def watch() -> None:
        while not stop.poll(0.5) and os.getppid() == parent:
            pass
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    sys.stdout = sys.stderr  # Whatever a user's policy prints.
    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def on_dask(scheduler: str) -> Iterator[Executor]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask: pip install 'dask[distributed]'") from None
    try:
        client = Client(scheduler, timeout=10, set_as_default=False)  # type: ignore[no-untyped-call]
    except (OSError, ValueError) as error:
        raise ToofError(f"no Dask scheduler answers at {scheduler}: {error}") from None
    with client:
        yield client.get_executor()  # type: ignore[no-untyped-call]
