"""Where a comparison's runs are done: in new processes on this machine, or on a Dask cluster."""

import logging
import multiprocessing
import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Generator, Mapping
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import Any, TypeVar

from toof.experiments.depends import THREAD_LIMITS
from toof.experiments.workers import run_one
from toof_shared.errors import InputError, ToofError

Key = TypeVar("Key")
Runs = Mapping[Key, tuple[Any, ...]]  # The arguments of `run_one`.
Results = Generator[tuple[Key, dict[str, Any]], None, None]

_PATIENCE_S = 10
_WORKERS_WITHIN_S = 20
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
    if multiprocessing.current_process().daemon:  # Another pool's worker may have no children.
        for key, arguments in runs.items():
            yield key, run_one(*arguments) | {"depends": None}  # Its imports may be older than their files.
        return
    from joblib.externals.loky import ProcessPoolExecutor

    # loky replaces a worker that has grown, as on importing PyTorch, and says so. No run is lost by that.
    warnings.filterwarnings("ignore", "A worker stopped while some jobs")
    # New workers each time, so that none has an old import. One thread each, so that `jobs` cannot change a sum.
    threads = {name: os.environ.get(name, "1") for name in THREAD_LIMITS}
    pool = ProcessPoolExecutor(min(jobs, len(runs)), initializer=_prepare, initargs=(os.getpid(),), env=threads)
    try:
        yield from _gather(pool, runs, check=lambda: None)
    except BrokenExecutor:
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

    was_disabled = logging.root.manager.disable
    logging.disable()  # Dask would log a traceback for each run that a lost scheduler takes with it.
    try:
        check()
        yield from _gather(client.get_executor(pure=False), runs, check)
    except KilledWorker:
        raise ToofError(f"a run keeps killing its Dask worker; {_KEPT}") from None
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
        logging.disable(was_disabled)


def _gather(pool: Executor, runs: Runs[Key], check: Callable[[], None]) -> Results[Key]:
    """`check` is called while nothing finishes, and raises if nothing can."""
    finished: SimpleQueue[Future[dict[str, Any]]] = SimpleQueue()
    waiting = {pool.submit(run_one, *arguments): key for key, arguments in runs.items()}
    for future in waiting:
        future.add_done_callback(finished.put)
    while waiting:
        try:
            future = finished.get(timeout=2)
        except Empty:
            check()
        else:
            yield waiting.pop(future), future.result()


def _prepare(parent: int) -> None:
    def follow_parent() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    sys.stdout = sys.stderr  # Whatever a user's policy prints.
    threading.Thread(target=follow_parent, daemon=True).start()
