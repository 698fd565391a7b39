"""Warnings about real work. A scenario, the log, the page and an injection's answer share their words."""

from collections.abc import Collection, Sequence

from toof_shared.errors import some_of


def lacking_handler(nodes: Sequence[str]) -> str:
    """Why these nodes get no submitted task."""
    return (
        f"no submitted task goes to {some_of(nodes)}, for lack of a handler in a run that has one; start a helper with "
        "the run's scenario or with --handler, or set `capacity: 0`"
    )


def ineffective_keys(keys: Collection[str], *, has_handler: bool, sends_for_real: bool) -> dict[str, str]:
    """A warning for each of these keys of a node that will not change how long its tasks take.

    `sends_for_real` says that tasks are submitted and that the uplink is free, so that no radio holds them back.
    """
    found = {}
    if has_handler and "cpu_ghz" in keys:
        found["cpu_ghz"] = (
            "`cpu_ghz` changes only the speed that a node with a handler states, and the handler runs as fast as "
            "before; to slow it down, use `--slowdown`, or `slowdown` in a scenario"
        )
    for key in ("link_mbps", "cqi"):
        if sends_for_real and key in keys:
            found[key] = (
                f"`{key}` does not slow down a submitted task, which crosses the real network at its own speed; "
                "that needs `uplink: queued` in the scenario"
            )
    return found
