"""`toof up`: every service as a process of its own."""

import logging
import os
import shutil
import signal
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any

from toof import run_folder
from toof.launch.forking import Main
from toof.launch.supervisor import Child
from toof.launch.task_service import check_workers
from toof.stop_signals import stop_signals
from toof_broker import embedded
from toof_broker.accounts import AUTHORITY, ensure_secret
from toof_broker.public import Public
from toof_monitor.record.reading import read_summary
from toof_monitor.record.runs import new_run_id
from toof_monitor.record.tables import FILE
from toof_shared.errors import InputError, ToofError, warn
from toof_shared.limits import MAX_PACKET_BYTES
from toof_shared.runtime.address import BrokerAddress, credentials_folder
from toof_shared.runtime.ports import answers, first_free_port, free_port, listen
from toof_shared.scenario.scenario import Scenario
from toof_shared.warnings.scenario import live_scenario_warnings
from toof_task.journal.device_policies import DevicePolicies
from toof_task.policies.loading import saving

log = logging.getLogger("toof")

_OWN_PROCESS_UP_TO = 16  # More helpers than this share processes.
_USUAL_BROKER_PORT = 1883
_POLL_S = 0.05  # While the services start and stop.
_WATCH_S = 0.2


class Launcher:
    """Starts the services, restarts those that are killed, and stops them in order."""

    def __init__(
        self,
        scenario: Scenario,
        out: Path | None,
        port: int,
        broker: BrokerAddress | None,
        save_to: Path | None,
        main: Main,
    ) -> None:
        self._save_to, self._main = save_to, main
        self._scenario, self._broker, self._run_id = scenario, broker, new_run_id()
        self._out = out or Path("runs", self._run_id)
        self._port = port or free_port()
        self._children: dict[str, Child] = {}
        self._credentials: Path | None = None
        self._signals = 0

    def run(
        self,
        on_ready: Callable[[str, Path], None],
        broker_port: int = 0,
        processes: int = 0,
        public: Public | None = None,
    ) -> dict[str, Any] | None:
        """Runs until the tasks are done or a signal comes. Returns the summary, or None if no run began."""
        if public and not broker_port:  # Logins are stored by port, so a fixed port keeps them valid.
            broker_port = first_free_port("127.0.0.1", _USUAL_BROKER_PORT)
        self._check(broker_port)
        resolved = run_folder.claim(self._out, self._scenario)
        for number in stop_signals():
            signal.signal(number, self._signalled)
        try:
            self._start(str(resolved.resolve()), broker_port, processes, public)
            while self._is_running() and not answers("127.0.0.1", self._port):
                time.sleep(_POLL_S)
            on_ready(f"http://127.0.0.1:{self._port}", self._out)
            while self._is_running():
                time.sleep(_WATCH_S)
        finally:
            self._stop()
            summary = self._clean_up(resolved)
        return summary

    def _check(self, broker_port: int) -> None:
        """Finds what would fail before anything is started or written."""
        if containers := list(self._scenario.containers()):
            raise InputError(
                f"the service of {containers[0]} is a container, and `toof up` starts none; run `toof compose SCENARIO "
                "--out lab.yml` and then `docker compose -f lab.yml up --build`, or give the service a `url`"
            )
        with warnings.catch_warnings(action="ignore"):  # The task node will give these warnings.
            DevicePolicies(self._scenario)
        check_workers(self._scenario)
        warn(*live_scenario_warnings(self._scenario).values())
        if self._save_to:
            saving.check_target(self._save_to)
        listen("127.0.0.1", self._port, "the monitor").close()
        if self._broker is None:
            embedded.program()
            listen("127.0.0.1", broker_port, "the broker").close()
        elif not answers(self._broker.host, self._broker.port):
            raise ToofError(f"{self._broker} does not answer; is it running?")

    def _start(self, scenario: str, broker_port: int, processes: int, public: Public | None) -> None:
        address = self._broker
        if address is None:
            port = broker_port or free_port()
            self._credentials = credentials_folder(port)
            address = BrokerAddress("127.0.0.1", port, credentials=self._credentials, max_packet_bytes=MAX_PACKET_BYTES)
        environment = {**os.environ, **address.environment()}
        environment |= {"TOOF_SEED": "", "TOOF_POLICY": ""}  # These must not override the resolved scenario.

        # This process has run the user's code to check it, so a service that uses that code needs a new interpreter.
        own_code = self._scenario.plugins()
        has_own_feedback = bool(self._scenario.feedback_functions())

        def start(name: str, *arguments: str, may_fork: bool = True) -> None:
            self._children[name] = Child(name, list(arguments), environment, self._main if may_fork else None)

        if self._broker is None:
            with_tls = [f"--host={public.host}", f"--tls-port={public.port}"] if public else []
            start("broker", "broker", scenario, "--port", str(address.port), *with_tls)
        journal = self._out / run_folder.JOURNAL
        ensure_secret(journal / "testbed")
        start("monitor", "monitor", "--out", str(self._out), "--host", "127.0.0.1", "--port", str(self._port))
        import_module("toof_helper.service")  # Once for all the helpers, while the monitor does its own imports.
        names = self._scenario.helper_names()
        processes = processes or (len(names) if len(names) <= _OWN_PROCESS_UP_TO else min(os.cpu_count() or 2, 8))
        for group in filter(None, (names[first::processes] for first in range(processes))):
            label = group[0] if len(group) == 1 else f"the process of {group[0]} and {len(group) - 1} more"
            start(label, "helper", scenario, *(f"--name={name}" for name in group), may_fork=not has_own_feedback)
        start(
            "task-node",
            "task-node",
            scenario,
            "--journal",
            str(journal),
            "--testbed",
            str(journal / "testbed"),
            "--wait",
            "60",
            "--run-id",
            self._run_id,
            *([f"--save-policy={self._save_to}"] if self._save_to else []),
            may_fork=not own_code,
        )

    def _is_running(self) -> bool:
        for name, child in list(self._children.items()):
            code = child.poll()
            if code is None:
                continue
            if code > 0:  # The child has printed its error, and a restart would only repeat it.
                raise (InputError if code == InputError.exit_code else ToofError)(f"{name} failed, so the run stops")
            if code == 0 and name == "task-node":
                return False
            if code == 0 and name not in ("broker", "monitor"):
                log.warning("%s has left", name)
                self._children.pop(name).kill()
            elif not self._signals:
                log.warning("%s died; restarting it", name)
                child.restart_if_dead()
        return not self._signals

    def _stop(self) -> None:
        """The task node drains first, while the others are there to finish its tasks and record them."""
        last = ("task-node", "monitor", "broker")
        helpers = [name for name in self._children if name not in last]
        for names, patience_s in ((["task-node"], 8), (["monitor", *helpers], 5), (["broker"], 2)):
            children = [self._children[name] for name in names if name in self._children]
            for child in children:
                child.ask_to_stop()
            deadline = time.monotonic() + patience_s
            while any(child.poll() is None for child in children) and time.monotonic() < deadline and self._signals < 2:
                time.sleep(_POLL_S / 2)
            for child in children:
                child.kill()

    def _clean_up(self, resolved: Path) -> dict[str, Any] | None:
        if self._credentials and not (self._credentials / AUTHORITY).exists():  # Keep logins that other machines use.
            shutil.rmtree(self._credentials, ignore_errors=True)
        try:
            run_folder.complete_record(self._out, self._run_id, lambda: self._signals < 2)
        except ToofError as error:
            log.warning("the record may stop short of the journal: %s", error)
        summary = None
        with suppress(ToofError):
            summary = read_summary(self._out / FILE)
        began = (self._out / FILE).exists()
        if not began:
            resolved.unlink()  # The folder is free for another try.
        if not began or (summary and summary.get("ended")):
            shutil.rmtree(self._out / run_folder.JOURNAL, ignore_errors=True)
        return summary

    def _signalled(self, *_: object) -> None:
        self._signals += 1
