"""Runs a broker, and reloads it when an account is added or removed."""

import os
import shutil
import signal
import subprocess
import threading
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from toof_broker import embedded, mosquitto
from toof_broker.access import SERVICE_ACCOUNTS
from toof_broker.accounts import LOADED, SPARE, announce, ensure_account, read_accounts
from toof_shared.errors import ToofError
from toof_shared.runtime.health import set_healthy
from toof_shared.runtime.ports import answers, listen

KINDS = {"embedded": embedded.configure, "mosquitto": mosquitto.configure}


def serve(kind: str, folder: Path, helpers: Iterable[str], host: str, port: int, spare: int) -> None:
    listen(host, port, "the broker").close()
    stop = threading.Event()
    for each in (signal.SIGINT, signal.SIGTERM):
        signal.signal(each, lambda *_: stop.set())
    _remove_old_mount_points(folder)
    # Compose mounts an empty folder for each account that it has a container for.
    mounted = [path.name for path in folder.glob("[!.]*/")]
    for account in (*SERVICE_ACCOUNTS, *helpers, *mounted):
        ensure_account(folder, account)
    for number in range(1, spare + 1):
        if not (folder / f"extra-{number}").exists():
            ensure_account(folder / SPARE, f"extra-{number}")
    work = folder.resolve() / f".broker-{port}"
    shutil.rmtree(work, ignore_errors=True)
    work.mkdir(mode=0o700)
    accounts = read_accounts(folder)
    # On one thread nats-server spends far less on waking others, and still outruns the task node.
    environment = {"GOMAXPROCS": "1", **os.environ}
    broker = subprocess.Popen(KINDS[kind](work, accounts, host, port), stdin=subprocess.DEVNULL, env=environment)
    try:
        while broker.poll() is None and not answers(host, port) and not stop.wait(0.02):
            pass
        announce(folder, port, accounts)
        set_healthy(True)
        while broker.poll() is None and not stop.wait(0.5):
            if accounts != (accounts := read_accounts(folder)):
                KINDS[kind](work, accounts, host, port)
                broker.send_signal(signal.SIGHUP)
                announce(folder, port, accounts)
    finally:
        set_healthy(False)
        (folder / LOADED).unlink(missing_ok=True)
        broker.kill()
        broker.wait()
        log = (work / "log").read_text(encoding="utf-8", errors="replace")[-500:] if (work / "log").exists() else ""
        shutil.rmtree(work, ignore_errors=True)
    if stop.is_set():
        return
    if broker.returncode <= 0:
        signal.raise_signal(signal.SIGKILL)  # Killed, not broken: die likewise, so as to be restarted.
    raise ToofError(f"the broker stopped with code {broker.returncode}\n{log}".strip())


def _remove_old_mount_points(folder: Path) -> None:
    """Those of another Compose file's helpers stay behind in the volume, empty and owned by root."""
    for path in folder.glob("[!.]*/"):
        if not os.access(path, os.W_OK):
            with suppress(OSError):
                path.rmdir()
