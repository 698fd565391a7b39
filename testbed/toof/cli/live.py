"""Commands that talk to a running testbed."""

from typing import Annotated, Any
from urllib.parse import quote

from typer import Argument, Option

from toof.cli import options as o

_NODE_HELP = "A node's name, or a glob such as 'helper-*'."


def status(url: o.Url = o.DEFAULT_URL, as_json: o.Json = False) -> None:
    """Show the run so far, and every node."""
    from toof.cli import display
    from toof.http import Monitor

    state = Monitor(url).call("GET", "/api/state")
    if as_json:
        display.print_json(state)
    else:
        display.show(display.state_view(state))


def watch(url: o.Url = o.DEFAULT_URL) -> None:
    """Follow the nodes and the decisions live, until Ctrl-C."""
    from toof.cli.watching import follow
    from toof.http import Monitor

    follow(Monitor(url))


def inject(
    node: Annotated[str, Argument(help=_NODE_HELP)],
    load: Annotated[float | None, Option(help="The share of its speed that its own tasks ask for.")] = None,
    cpu_ghz: Annotated[float | None, Option(help="Its speed.")] = None,
    cqi: Annotated[int | None, Option(help="Its channel quality, 1 to 15.")] = None,
    burst: Annotated[int | None, Option(help="This many of its own tasks arrive at once.")] = None,
    preferences: Annotated[str | None, Option(help="new, reversed, or five weights such as -1,-1,-3,1,2.")] = None,
    offline: Annotated[bool, Option("--offline", help="It drops its queue and takes no work.")] = False,
    delay: Annotated[str | None, Option(help="Its link's delay each way, such as 200ms.")] = None,
    jitter: Annotated[str | None, Option(help="The delay varies by up to this much.")] = None,
    loss: Annotated[float | None, Option(help="The share of messages that its link loses, 0 to 1.")] = None,
    duration: Annotated[str | None, Option("--for", help="Such as 30s or 2m; by default until reset.")] = None,
    url: o.Url = o.DEFAULT_URL,
    as_json: o.Json = False,
) -> None:
    """Change a running node or its link."""
    from toof.cli.display import print_json
    from toof.http import Monitor
    from toof_shared.injection import Injection, describe
    from toof_shared.validation import validate

    values: dict[str, Any] = {"load": load, "cpu_ghz": cpu_ghz, "cqi": cqi, "burst": burst, "offline": offline or None}
    values["preferences"] = preferences.strip("[]").split(",") if preferences and "," in preferences else preferences
    injection = validate(
        Injection, values | {"delay_s": delay, "jitter_s": jitter, "loss": loss, "duration_s": duration}
    )
    answer = Monitor(url).call("POST", _node_path(node, "inject"), injection.model_dump(exclude_none=True))
    lasting = f" for {injection.duration_s:g} s" if injection.duration_s else " until reset"
    if as_json:
        print_json(answer)
    else:
        lasting = "" if injection.changes().keys() == {"burst"} else lasting
        print(f"{_names(answer['nodes'])} confirmed: {describe(injection)}{lasting}")


def reset(node: Annotated[str | None, Argument(help=_NODE_HELP)] = None, url: o.Url = o.DEFAULT_URL) -> None:
    """End the injections on a node, or on all of them."""
    from toof.http import Monitor

    nodes = Monitor(url).call("POST", _node_path(node, "reset") if node else "/api/reset")["nodes"]
    print(f"Reset {_names(nodes)}" if nodes else "No injection was active")


def _node_path(node: str, verb: str) -> str:
    return f"/api/nodes/{quote(node, safe='')}/{verb}"


def _names(nodes: list[str]) -> str:
    return ", ".join(nodes) if len(nodes) <= 10 else f"{len(nodes)} nodes"
