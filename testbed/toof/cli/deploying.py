"""`toof compose`."""

import sys
from pathlib import Path
from typing import Annotated

from typer import Option

from toof.cli import options as o


def compose(
    scenario: o.ScenarioArg = "demo",
    swarm: Annotated[bool, Option("--swarm", help="Write a stack for Docker Swarm instead.")] = False,
    out: Annotated[Path | None, Option(help="The file to write; by default it is printed.")] = None,
    containers: Annotated[int, Option(min=0, help="Host the helpers in this many containers; 0 chooses.")] = 0,
    context: Annotated[Path | None, Option(help="A clone of TOOF to build from, if this is not run in one.")] = None,
    image: Annotated[str, Option(help="With --swarm, the images are IMAGE-node and IMAGE-broker.")] = "toof",
    secrets: Annotated[Path, Option(help="With --swarm, the folder for the passwords.")] = Path("toof-secrets"),
) -> None:
    """Write the Compose file for a scenario."""
    from toof.deploy.compose import compose_file
    from toof.deploy.swarm import TOKEN, stack_file

    if swarm:
        text = stack_file(scenario, secrets, containers, image)
        print(f"The monitor's token is in {secrets / 'secrets' / TOKEN}", file=sys.stderr)
    else:
        text = compose_file(scenario, out.resolve().parent if out else Path.cwd(), containers, context)
    if out:
        out.write_text(text, encoding="utf-8")
    else:
        print(text, end="")
