"""Commands that run a scenario."""

import os
import sys
from contextlib import closing, redirect_stdout
from pathlib import Path
from typing import Annotated

from typer import Option

from toof.cli import options as o
from toof.cli.platforms import need_posix


def up(
    scenario: o.ScenarioArg = "demo",
    tasks: o.Tasks = None,
    duration: o.Duration = None,
    seed: o.Seed = None,
    policy: o.PolicyName = None,
    out: o.Out = None,
    as_json: o.Json = False,
    clock: o.ClockName = None,
    rate: o.Rate = None,
    port: o.Port = 8080,
    host: o.Host = None,
    tls_port: o.TlsPort = None,
    broker: Annotated[str | None, Option(metavar="URL", help="Use your own broker, not the embedded one.")] = None,
    ca_file: o.CaFile = None,
    max_packet_bytes: o.MaxPacket = None,
    credentials: o.Credentials = None,
    broker_port: Annotated[int, Option(min=0, max=65535, help="The embedded broker's port; 0 chooses.")] = 0,
    processes: Annotated[int, Option(min=0, help="Host the helpers in this many processes; 0 chooses.")] = 0,
    start_from: o.StartFrom = None,
    frozen: o.Frozen = False,
    save_policy: o.SavePolicy = None,
) -> None:
    """Run the testbed as processes on this machine, until Ctrl-C or the last task."""
    need_posix("up")
    # Small matrices gain nothing from BLAS threads, and a dozen processes would each start a pool.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    from toof import scenarios
    from toof.cli import main
    from toof.cli.display import print_summary
    from toof.launch.launcher import Launcher
    from toof_broker.public import Public
    from toof_shared.errors import InputError, ToofError, warn
    from toof_shared.runtime.address import BrokerAddress

    overrides = {"tasks": tasks, "duration_s": duration, "seed": seed, "policy": policy, "clock": clock, "rate": rate}
    chosen = scenarios.load(scenario, overrides | scenarios.training(start_from, frozen))
    address = BrokerAddress.parse(broker, ca_file, credentials, max_packet_bytes) if broker else None
    if host and broker:
        raise InputError("--host (or TOOF_HOST) is for the built-in broker, so it cannot go with --broker")
    public = Public.at(host, tls_port) if host else None

    def ready(url: str, folder: Path) -> None:
        print(f"Monitor: {url}\nRecording to {folder}. Ctrl-C stops the run.", flush=True)

    with redirect_stdout(sys.stderr if as_json else sys.stdout):
        summary = Launcher(chosen, out, port, address, save_policy, main).run(ready, broker_port, processes, public)
    if summary is None:
        raise ToofError("stopped before the run began")
    warn(*summary.get("warnings", {}).values())
    print_summary(summary, as_json)


def simulate(
    scenario: o.ScenarioArg = "demo",
    tasks: o.Tasks = None,
    duration: o.Duration = None,
    seed: o.Seed = None,
    policy: o.PolicyName = None,
    out: o.Out = None,
    as_json: o.Json = False,
    start_from: o.StartFrom = None,
    frozen: o.Frozen = False,
    save_policy: o.SavePolicy = None,
    measure: o.Measures = None,
    no_record: Annotated[bool, Option("--no-record", help="Only print the summary; that is much faster.")] = False,
    engine: o.Engine = "auto",
) -> None:
    """Run a scenario in memory, as fast as it goes."""
    from toof import own_measures, scenarios
    from toof.cli.display import print_summary
    from toof.progress import Progress
    from toof.simulator import Simulation
    from toof_shared.errors import InputError

    if out and no_record:
        raise InputError("--out is the record's folder, so it cannot go with --no-record")
    is_recorded = out is not None or not (no_record or engine == "direct")
    with redirect_stdout(sys.stderr):  # Whatever a user's policy prints.
        overrides = {"tasks": tasks, "duration_s": duration, "seed": seed, "policy": policy}
        chosen = scenarios.load(scenario, overrides | scenarios.training(start_from, frozen))
        measures = own_measures.load(own_measures.from_flags(measure))
        simulation = Simulation(chosen, save_to=save_policy, engine=engine, is_recorded=is_recorded)
        if is_recorded:
            out = out or Path("runs", simulation.run_id)
        with closing(Progress(simulation.scenario.tasks, chosen.duration_s)) as progress:
            summary = simulation.run_for_user(
                out, on_end=lambda _, time_s: progress.task_ended(time_s), measures=measures
            )
    print_summary(summary, as_json, own_measures=list(measures))
    if out:
        print(f"Recorded in {out}", file=sys.stderr)
