"""Runs a broker, and reloads it when an account is added or removed."""

import os
import shutil
import signal
import subprocess
import threading
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from toof_broker import embedded, mosquitto, tls_proxy
from toof_broker.access import SERVICE_ACCOUNTS
from toof_broker.accounts import LOADED, SPARE, Account, Running, announce, ensure_account, read_accounts
from toof_broker.public import CERTIFICATE, Public
from toof_shared.errors import InputError, ToofError
from toof_shared.runtime.health import set_healthy
from toof_shared.runtime.ports import answers, listen


def serve(
    folder: Path, helpers: Sequence[str], *, is_mosquitto: bool, host: str, port: int, public: Public | None, spare: int
) -> None:
    """The broker listens at `host` without TLS, and at the `public` address with TLS."""
    listen(host, port, "the broker").close()
    stop = threading.Event()
    for each in (signal.SIGINT, signal.SIGTERM):
        signal.signal(each, lambda *_: stop.set())
    accounts = _make_accounts(folder, helpers, spare)
    work = folder.resolve() / f".broker-{port}"
    shutil.rmtree(work, ignore_errors=True)
    work.mkdir(mode=0o700)
    if public:
        _issue_certificate(folder, public.host, work / CERTIFICATE)
    if public and not is_mosquitto:
        tls_proxy.start(public, work / CERTIFICATE, host, port)

    def configure() -> list[str]:
        if is_mosquitto:
            return mosquitto.configure(work, accounts, host, port, public)
        return embedded.configure(work, accounts, host, port)

    def announce_accounts() -> None:
        announce(folder, Running(port, public.url if public else "", list(accounts)))

    # With one thread nats-server spends far less on wake-ups, and is still faster than the task node.
    environment = {"GOMAXPROCS": "1", **os.environ}
    broker = subprocess.Popen(configure(), stdin=subprocess.DEVNULL, env=environment)
    try:
        while broker.poll() is None and not answers(host, port) and not stop.wait(0.02):
            pass
        announce_accounts()
        set_healthy(True)
        while broker.poll() is None and not stop.wait(0.5):
            latest = read_accounts(folder)
            if latest != accounts:
                accounts = latest
                configure()
                broker.send_signal(signal.SIGHUP)
                announce_accounts()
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
        signal.raise_signal(signal.SIGKILL)  # The broker was killed. Die the same way, so as to be restarted.
    raise ToofError(f"the broker stopped with code {broker.returncode}\n{log}".strip())


def _make_accounts(folder: Path, helpers: Sequence[str], spare: int) -> dict[str, Account]:
    _remove_old_mount_points(folder)
    # Compose mounts an empty folder for each account that it has a container for.
    mounted = [path.name for path in folder.glob("[!.]*/")]
    for account in (*SERVICE_ACCOUNTS, *helpers, *mounted):
        ensure_account(folder, account)
    for number in range(1, spare + 1):
        if not (folder / f"extra-{number}").exists():
            ensure_account(folder / SPARE, f"extra-{number}")
    accounts = read_accounts(folder)
    for name in helpers:
        if accounts[name].is_device:
            raise InputError(f"the helper {name!r} has the name of a device's account; delete {folder / name}")
    return accounts


def _issue_certificate(folder: Path, host: str, to: Path) -> None:
    try:
        from toof_broker import certificates
    except ImportError:  # A 32-bit system installs without it.
        raise ToofError("--host needs the package `cryptography`; install it with pip") from None
    certificates.issue(folder, host, to)


def _remove_old_mount_points(folder: Path) -> None:
    """The mount points of another Compose file's helpers stay in the volume, empty and owned by root."""
    for path in folder.glob("[!.]*/"):
        if not os.access(path, os.W_OK):
            with suppress(OSError):
                path.rmdir()
