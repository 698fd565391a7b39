"""Commands that talk to a running testbed."""

from typing import Annotated, Any
from urllib.parse import quote

from typer import Argument, Option

from toof.cli import options as o
from toof.stop_signals import stop_signals

_NODE_HELP = "A node, a device or a group of devices, or a glob such as 'helper-*'."


def status(url: o.Url = None, as_json: o.Json = False) -> None:
    """Show the run so far, and every node."""
    from toof.cli import display
    from toof.http import Monitor

    state = Monitor(url).call("GET", "/api/state")
    if as_json:
        display.print_json(state)
    else:
        display.show(display.state_view(state))


def watch(url: o.Url = None) -> None:
    """Follow the nodes and the decisions live, until Ctrl-C."""
    from toof.cli.watching import follow
    from toof.http import Monitor

    follow(Monitor(url))


def inject(
    node: Annotated[str, Argument(help=_NODE_HELP)],
    load: Annotated[float | None, Option(help="Its background load, as a share of its speed.")] = None,
    cpu_ghz: Annotated[float | None, Option(help="Its speed.")] = None,
    slowdown: Annotated[float | None, Option(help="It runs this many times slower than its status reports.")] = None,
    link_mbps: Annotated[float | None, Option(help="Its link's rate.")] = None,
    cqi: Annotated[int | None, Option(help="Its channel quality, 1 to 15.")] = None,
    burst: Annotated[int | None, Option(help="This many background tasks arrive at once.")] = None,
    preferences: Annotated[
        str | None, Option(help="new, reversed, or a weight for each feature, such as -1,-1,-3,1,2.")
    ] = None,
    offline: Annotated[bool, Option("--offline", help="It drops its queue and takes no work.")] = False,
    delay: Annotated[str | None, Option(help="Its link's delay each way, such as 200ms.")] = None,
    jitter: Annotated[str | None, Option(help="The delay varies by up to this much.")] = None,
    loss: Annotated[float | None, Option(help="The share of messages that its link loses, 0 to 1.")] = None,
    duration: Annotated[str | None, Option("--for", help="Such as 30s or 2m; by default until reset.")] = None,
    url: o.Url = None,
    as_json: o.Json = False,
) -> None:
    """Change a running node or its link."""
    from toof.cli.display import print_json
    from toof.http import Monitor
    from toof_shared.errors import warn
    from toof_shared.scenario.injection import Injection, describe
    from toof_shared.scenario.validation import validate

    values: dict[str, Any] = {"load": load, "cpu_ghz": cpu_ghz, "cqi": cqi, "burst": burst, "offline": offline or None}
    values |= {"slowdown": slowdown, "link_mbps": link_mbps}
    values["preferences"] = preferences.strip("[]").split(",") if preferences and "," in preferences else preferences
    injection = validate(
        Injection, values | {"delay_s": delay, "jitter_s": jitter, "loss": loss, "duration_s": duration}
    )
    answer = Monitor(url).call("POST", _node_path(node, "inject"), injection.model_dump(exclude_none=True))
    warn(*answer.get("warnings", ()))
    lasting = f" for {injection.duration_s:g} s" if injection.duration_s else " until reset"
    if as_json:
        print_json(answer)
    else:
        lasting = "" if injection.changes().keys() == {"burst"} else lasting
        print(f"{_names(answer['nodes'])} confirmed: {describe(injection)}{lasting}")


def reset(node: Annotated[str | None, Argument(help=_NODE_HELP)] = None, url: o.Url = None) -> None:
    """End the injections on a node, or on all of them."""
    from toof.http import Monitor

    nodes = Monitor(url).call("POST", _node_path(node, "reset") if node else "/api/reset")["nodes"]
    print(f"Reset {_names(nodes)}" if nodes else "No injection was active")


def chaos(
    fault: Annotated[str, Argument(metavar="pause|kill|disconnect|throttle")],
    service: Annotated[str, Argument(help="A Compose service, such as helper-3 or broker, or a glob.")],
    duration: Annotated[str | None, Option("--for", help="Such as 20s; by default until Ctrl-C.")] = None,
    cpus: Annotated[float, Option(min=0.01, max=1000, help="The cores that `throttle` leaves it.")] = 0.05,
    project: Annotated[
        str | None, Option(envvar="COMPOSE_PROJECT_NAME", help="By default, the one started from this folder.")
    ] = None,
) -> None:
    """Break a Compose testbed's container for a while. Run it on the host."""
    import math
    import signal
    import time

    from toof import chaos as faults
    from toof_shared.errors import InputError
    from toof_shared.scenario.fields import parse_duration

    try:
        seconds = math.inf if duration is None else parse_duration(duration)
    except ValueError as error:
        raise InputError(f"--for: {error}, got {duration!r}") from None
    signals: list[int] = []
    for number in stop_signals():
        # The handler does not raise, as an exception could come before the undo is registered.
        signal.signal(number, lambda caught, _: signals.append(caught))
    with faults.fault(fault, service, project, cpus) as names:
        print(f"{_names(names)}: {fault}", "until Ctrl-C" if duration is None else f"for {seconds:g} s", flush=True)
        until = time.monotonic() + seconds
        while not signals and (left_s := until - time.monotonic()) > 0:
            time.sleep(min(left_s, 0.1))  # On Windows, Ctrl-C cannot end a wait for an event.
    print(f"{_names(names)}: restored")


def _node_path(node: str, verb: str) -> str:
    return f"/api/nodes/{quote(node, safe='')}/{verb}"


def _names(nodes: list[str]) -> str:
    return ", ".join(nodes) if len(nodes) <= 10 else f"{len(nodes)} nodes"
