"""A scenario's Compose file. It is filled in from a template, so that it keeps its comments and anchors."""

import json
import logging
import os
import re
from pathlib import Path

from toof import scenarios
from toof.deploy.layout import files_of, helper_services, literal
from toof_shared.errors import InputError
from toof_shared.files.traces.formats import libraries_for
from toof_shared.limits import MAX_PACKET_BYTES

_HELPER = """  {key}:
    <<: *node
    command: toof helper --if-listed {names}
    volumes: [*work, testbed:/testbed:ro, {mounts}]

"""


def compose_file(source: str, folder: Path, containers: int, context: Path | None) -> str:
    """`folder` is where the file will be saved."""
    scenario = scenarios.load(source)
    services, names = helper_services(scenario, containers), scenario.helper_names()
    if source in scenarios.BUILT_IN:
        chosen, work = f"${{TOOF_SCENARIO:-{source}}}", "${TOOF_DIR:-.}:/work:ro"
    else:
        path = Path(source).resolve()
        root = Path(os.path.commonpath([each.resolve().parent for each in (path, *files_of(scenario))]))
        root = folder if root.is_relative_to(folder) else root
        chosen = json.dumps(literal(f"./{path.relative_to(root).as_posix()}"))
        work = json.dumps({"type": "bind", "source": _seen_from(folder, root), "target": "/work", "read_only": True})
    parts = {
        "scenario": chosen,
        "work": work,
        "packages": "".join(f"{library} " for library in libraries_for(Path(each.trace) for each in scenario.traces())),
        "packet": str(MAX_PACKET_BYTES),
        "context": json.dumps(_seen_from(folder, _checkout(context) or folder)),
        "extra": next(name for name in ("helper", "extra", "extra.helper") if name not in services),
        "broker_keys": "".join(f"      - key-{name}:/credentials/{name}\n" for name in names),
        "waits": "".join(f"      - {_key(service)}\n" for service in services),
        "keys": "".join(f"  key-{name}: *memory\n" for name in names),
        "helpers": "".join(
            _HELPER.format(
                key=_key(service),
                names=" ".join(f"--name={name}" for name in hosted),
                mounts=", ".join(f"key-{name}:/credentials/{name}:ro" for name in hosted),
            )
            for service, hosted in services.items()
        ),
    }
    template = Path(__file__).with_name("compose.template").read_text(encoding="utf-8")
    return re.sub(r"@(\w+)", lambda found: parts[found[1]], template)


def _checkout(given: Path | None) -> Path | None:
    likely = [given] if given else [Path.cwd(), Path(__file__).parents[3]]
    for folder in likely:
        if (folder / "Dockerfile").is_file() and (folder / "testbed" / "toof").is_dir():
            return folder.resolve()
    if given:
        raise InputError(f"--context: {given} is not a clone of TOOF, which the images are built from")
    logging.warning("the images are built from TOOF's source, so use this file in a clone of it, or give --context")
    return None


def _seen_from(folder: Path, path: Path) -> str:
    return "." if path == folder else literal(path)


def _key(name: str) -> str:
    """YAML would not read `on` or `12` as a name."""
    return name if re.fullmatch(r"[a-z]+-\d+", name) else json.dumps(name)
