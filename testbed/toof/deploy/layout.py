"""What Compose and Swarm have in common: which container hosts which helpers, and which files they need."""

from pathlib import Path

from toof_shared.files import plugins
from toof_shared.scenario.scenario import Scenario

_OWN_CONTAINER_UP_TO = 32
_SHARED_CONTAINERS = 8


def helper_services(scenario: Scenario, containers: int) -> dict[str, list[str]]:
    """Each service's helpers. A service with a single helper has that helper's name."""
    names = scenario.helper_names()
    count = containers or (len(names) if len(names) <= _OWN_CONTAINER_UP_TO else _SHARED_CONTAINERS)
    if count >= len(names):
        return {name: [name] for name in names}
    return {f"helpers-{first + 1}": names[first::count] for first in range(count)}


def files_of(scenario: Scenario) -> list[Path]:
    references = [*scenario.plugins(), *(node.handler or "" for node in scenario.specs().values())]
    traces = [Path(trace.trace) for trace in scenario.traces()]
    return sorted(
        {*plugins.files_of(references), *scenario.policy_files(), *traces, *map(Path, scenario.payload_folders())}
    )


def literal(text: object) -> str:
    """Escapes `$`, as Docker substitutes $NAME anywhere in the file."""
    return str(text).replace("$", "$$")
