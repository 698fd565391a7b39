"""Where a comparison's runs are done: in new processes on this machine, or on a Dask cluster."""

import logging
import multiprocessing
import os
import warnings
from collections.abc import Callable, Generator, Mapping
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import Any, TypeVar

from toof.experiments import isolation, workers
from toof_shared.errors import InputError, ToofError

Key = TypeVar("Key")
Runs = Mapping[Key, tuple[workers.Assignment, int]]  # Each with its seed.
Results = Generator[tuple[Key, dict[str, Any]], None, None]

_PATIENCE_S = 10
_WORKERS_WITHIN_S = 20
_DASK_LOGS = ("distributed.client", "distributed.batched", "distributed.utils", "tornado.application")
_KEPT = "the runs that had finished are kept"


def count_jobs(jobs: Any) -> int:
    """As in joblib, −1 is every core and −2 all but one."""
    from joblib import cpu_count

    jobs = -1 if jobs is None else jobs
    if not isinstance(jobs, int) or not jobs:
        raise InputError(f"jobs: expected how many cores, or -1 for all, got {jobs!r:.60}")
    return jobs if jobs > 0 else max(1, int(cpu_count()) + 1 + jobs)


def on_this_machine(runs: Runs[Key], jobs: int) -> Results[Key]:
    """Yields each result as it comes."""
    if multiprocessing.current_process().daemon:  # Another pool's worker may have no pool of its own.
        for key, arguments in runs.items():
            yield key, workers.run_isolated(*arguments)
        return
    from joblib.externals.loky import ProcessPoolExecutor

    # loky replaces a worker that has grown, and says so. No run is lost by that.
    warnings.filterwarnings("ignore", "A worker stopped while some jobs")
    # New workers each time, so that none has an old import.
    size, parent = min(jobs, len(runs)), os.getpid()
    pool = ProcessPoolExecutor(size, initializer=isolation.follow, initargs=(parent,), env=isolation.one_thread())
    try:
        yield from _gather(pool, workers.run, runs, check=lambda: None)
    except (BrokenExecutor, isolation.Died):
        pool.shutdown(kill_workers=True)
        raise ToofError(f"a worker process died; {_KEPT}") from None
    except BaseException:
        pool.shutdown(kill_workers=True)
        raise
    pool.shutdown()


def on_dask(runs: Runs[Key], scheduler: str) -> Results[Key]:
    """Yields each result as it comes."""
    try:
        from distributed import Client, KilledWorker
    except ImportError:
        raise InputError("--scheduler needs Dask: pip install 'dask[distributed]'") from None
    try:
        client: Any = Client(scheduler, timeout=_PATIENCE_S, set_as_default=False)  # type: ignore[no-untyped-call]
    except (OSError, ValueError) as error:
        raise ToofError(f"no Dask scheduler answers at {scheduler}: {error}") from None
    lost = ToofError(f"the Dask scheduler at {scheduler} was lost; {_KEPT}")

    def check() -> None:
        try:
            client.wait_for_workers(1, timeout=_WORKERS_WITHIN_S)
        except Exception:
            empty = ToofError(f"the Dask cluster at {scheduler} has no workers; start one: dask worker {scheduler}")
            raise (empty if client.status == "running" else lost) from None

    def is_of_use(_: logging.LogRecord) -> bool:
        return bool(client.status == "running")  # Dask logs a traceback for each run that a lost scheduler takes.

    for name in _DASK_LOGS:
        logging.getLogger(name).addFilter(is_of_use)
    try:
        check()
        # Each in a process of its own, so that a worker's threads really run at once.
        yield from _gather(client.get_executor(pure=False), workers.run_isolated, runs, check)
    except (KilledWorker, isolation.Died):
        raise ToofError(f"a run has killed its process on a Dask worker; {_KEPT}") from None
    except Exception as error:
        # The client may cancel its work a moment before it admits that it has lost the scheduler.
        if isinstance(error, ToofError) or (
            client.status == "running" and not isinstance(error, CancelledError | OSError)
        ):
            raise
        raise lost from None
    finally:
        with suppress(Exception):
            client.close(timeout=2)
        for name in _DASK_LOGS:
            logging.getLogger(name).removeFilter(is_of_use)


def _gather(
    pool: Executor, run: Callable[..., dict[str, Any]], runs: Runs[Key], check: Callable[[], None]
) -> Results[Key]:
    """`check` is called while nothing finishes, and raises if nothing can."""
    finished: SimpleQueue[Future[dict[str, Any]]] = SimpleQueue()
    waiting = {pool.submit(run, *arguments): key for key, arguments in runs.items()}
    for future in waiting:
        future.add_done_callback(finished.put)
    while waiting:
        try:
            future = finished.get(timeout=2)
        except Empty:
            check()
        else:
            yield waiting.pop(future), future.result()
