"""Commands that each run one service."""

import asyncio
import logging
import os
import signal
import threading
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from toof.cli import options as o
from toof.cli.platforms import need_posix
from toof.launch.supervisor import ALREADY_WARNED, hold_lifeline
from toof_shared.errors import InputError, warn
from toof_shared.runtime.health import set_healthy

if TYPE_CHECKING:
    from toof_shared.scenario.scenario import Scenario


def helper(
    scenario: o.ScenarioArg = "demo",
    name: Annotated[list[str] | None, Option(help="Its name; repeat it to host several in this process.")] = None,
    spare: Annotated[bool, Option("--spare", help="Take the first free name among the --credentials.")] = False,
    if_listed: Annotated[bool, Option("--if-listed", help="Leave out a name that the scenario lacks.")] = False,
    seed: o.Seed = None,
    handler: Annotated[
        str | None, Option(metavar="FILE.py:NAME", help="A function from a task's bytes to its result.")
    ] = None,
    service: Annotated[str | None, Option(metavar="URL", help="Post each task to this HTTP server.")] = None,
    broker: o.Broker = o.DEFAULT_BROKER,
    ca_file: o.CaFile = None,
    max_packet_bytes: o.MaxPacket = None,
    credentials: o.Credentials = None,
) -> None:
    """Run a helper. One that the scenario does not name gets the scenario's defaults."""
    need_posix("helper")
    from toof_broker.accounts import claim_spare
    from toof_helper.service import serve
    from toof_shared.runtime.address import BrokerAddress
    from toof_shared.scenario.fields import check_helper_names

    if spare and credentials:
        name = [claim_spare(credentials)]
    name = name or os.environ.get("TOOF_USERNAME", "").split()
    if not name:
        raise InputError("give the helper a --name")
    check_helper_names(name)
    _begin(name[0] if len(name) == 1 else "helpers")
    if if_listed:
        listed = _load(scenario).helper_names()
        name = [each for each in name if each in listed]
        if not name:
            return _idle()
    overrides = {"seed": seed, **{f"nodes.{each}.handler": handler for each in name}}
    chosen = _load(scenario, overrides | (_service_at(service, _load(scenario), name) if service else {}))
    for each in name:
        spec = chosen.node(each).service
        if spec and spec.is_container and chosen.clock == "real":
            raise InputError(
                f"the service of {each} is a container; start that, and give its address as --service URL, or let "
                "`toof compose SCENARIO` write a file that starts both"
            )
    _check(chosen, name)
    asyncio.run(serve(chosen, name, BrokerAddress.parse(broker, ca_file, credentials, max_packet_bytes)))


def task_node(
    scenario: o.ScenarioArg = "demo",
    tasks: o.Tasks = None,
    duration: o.Duration = None,
    seed: o.Seed = None,
    policy: o.PolicyName = None,
    clock: o.ClockName = None,
    rate: o.Rate = None,
    journal: Annotated[Path, Option(help="The folder of its journal.")] = Path("runs/journal"),
    testbed: Annotated[
        Path | None,
        Option(help="A file that lasts as long as the testbed; while it does, a restart continues the run."),
    ] = None,
    run_id: Annotated[str | None, Option(hidden=True)] = None,  # `toof up` has named the run's folder already.
    wait: Annotated[float, Option(min=0, help="Seconds to wait for the scenario's helpers before starting.")] = 5,
    broker: o.Broker = o.DEFAULT_BROKER,
    ca_file: o.CaFile = None,
    max_packet_bytes: o.MaxPacket = None,
    credentials: o.Credentials = None,
    start_from: o.StartFrom = None,
    frozen: o.Frozen = False,
    save_policy: o.SavePolicy = None,
) -> None:
    """Run the task node."""
    need_posix("task-node")
    from toof import scenarios
    from toof.launch.task_service import serve
    from toof_broker.accounts import ensure_secret
    from toof_shared.runtime.address import BrokerAddress

    _begin("task-node")
    overrides = {"tasks": tasks, "duration_s": duration, "seed": seed, "policy": policy, "clock": clock, "rate": rate}
    chosen = _load(scenario, overrides | scenarios.training(start_from, frozen))
    address = BrokerAddress.parse(broker, ca_file, credentials, max_packet_bytes)
    _check(chosen, ["local"])
    identity = ensure_secret(testbed) if testbed else ""
    asyncio.run(serve(chosen, address, journal, testbed=identity, wait_s=wait, run_id=run_id, save_to=save_policy))


def monitor(
    out: Annotated[Path | None, Option(help="Record one run, in this folder.")] = None,
    runs: Annotated[Path, Option(help="Without --out, each run gets a folder under this one.")] = Path("runs"),
    host: o.ListenAt = "127.0.0.1",
    port: o.Port = 8080,
    behind_loopback: Annotated[
        bool,
        Option("--behind-loopback", help="Allow any --host with no token: the port is published on loopback only."),
    ] = False,
    allow_host: o.AllowHost = None,
    announce: Annotated[
        str | None, Option(metavar="URL", help="Print this at the start: its address from outside a container.")
    ] = None,
    broker: o.Broker = o.DEFAULT_BROKER,
    ca_file: o.CaFile = None,
    max_packet_bytes: o.MaxPacket = None,
    credentials: o.Credentials = None,
) -> None:
    """Run the monitor. With TOOF_TOKEN set, every route but /healthz needs that token."""
    need_posix("monitor")
    from toof.http import read_token
    from toof_monitor.service import serve
    from toof_monitor.web.guard import Access
    from toof_shared.runtime.address import BrokerAddress

    _begin("monitor")
    access = Access(host, read_token(), behind_loopback, allow_host or ())
    if announce:
        print(f"Monitor: {announce}", flush=True)
    asyncio.run(
        serve(BrokerAddress.parse(broker, ca_file, credentials, max_packet_bytes), host, port, access, out, runs)
    )


def broker(
    scenario: o.ScenarioArg = "demo",
    mosquitto: Annotated[bool, Option("--mosquitto", help="Run Mosquitto, not the embedded broker.")] = False,
    host: o.Host = None,
    tls_port: o.TlsPort = None,
    listen: Annotated[str, Option(metavar="ADDR", help="Where it listens without TLS.")] = "127.0.0.1",
    port: Annotated[int, Option(min=1, max=65535, help="The port without TLS.")] = 1883,
    spare: Annotated[int, Option(min=0, max=1000, help="Accounts for helpers that start with --spare.")] = 0,
    credentials: o.Credentials = None,
) -> None:
    """Run a broker, with an account for each service and each of the scenario's helpers."""
    need_posix("broker")
    from toof_broker.public import ALL_ADDRESSES, Public
    from toof_broker.service import serve
    from toof_shared.runtime.address import credentials_folder

    _begin("broker")
    names = _load(scenario).helper_names()
    if host and host in (*ALL_ADDRESSES, "127.0.0.1") and not tls_port:  # The old spelling of --listen.
        listen, host = host, None
    public = None
    if host:  # In a container, the public address is not one of its own.
        public = Public.at(host, tls_port, bound_to=listen if listen in ALL_ADDRESSES else None)
        print(f"Broker: {public.url}. `toof credentials NAME` prints a login for another machine.", flush=True)
    folder = credentials or credentials_folder(port)
    serve(folder, names, is_mosquitto=mosquitto, host=listen, port=port, public=public, spare=spare)


def schemas() -> None:
    """Print the JSON Schema of every MQTT message."""
    from toof.cli.display import print_json
    from toof_shared.protocol import wire

    print_json(wire.schemas())


def _begin(who: str) -> None:
    hold_lifeline()
    set_healthy(False)
    logging.basicConfig(format=f"{who}: %(message)s", level=logging.WARNING, force=True)


def _load(source: str, overrides: dict[str, Any] | None = None) -> "Scenario":
    from toof import scenarios
    from toof_shared.scenario.trace_specs import unchecked_files

    with unchecked_files():
        return scenarios.load(source, overrides)


def _service_at(url: str, scenario: "Scenario", names: list[str]) -> dict[str, Any]:
    """The overrides for --service. A node's `content_type` stays."""
    overrides = {}
    for name in names:
        written = scenario.node(name).service
        overrides[f"nodes.{name}.service"] = {"url": url} | ({"content_type": written.content_type} if written else {})
    return overrides


def _check(scenario: "Scenario", nodes: list[str]) -> None:
    """Reads these nodes' traces, and shows the scenario's warnings unless `toof up` has already shown them."""
    from toof_shared.warnings.scenario import live_scenario_warnings

    found = live_scenario_warnings(scenario, nodes)
    if scenario.traces():
        from toof_shared.files.traces.formats import forget_tables

        forget_tables()
    if not os.environ.get(ALREADY_WARNED):
        warn(*found.values())


def _idle() -> None:
    """`docker compose up --wait` would fail if a container had exited."""
    stop = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stop.set())
    logging.warning("not in this scenario, so it stays idle")
    set_healthy(True)
    stop.wait()
