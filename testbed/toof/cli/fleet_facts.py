"""What `toof trace` finds out about a fleet: which node each id becomes."""

from pathlib import Path
from typing import Any

from toof import scenarios
from toof.cli.trace_facts import Facts, flow
from toof_shared.errors import InputError
from toof_shared.files.traces.fleet import FleetReading, read_fleet
from toof_shared.files.traces.formats import position_keys
from toof_shared.files.traces.patterns import files_matching
from toof_shared.files.traces.request import Source
from toof_shared.scenario.position_specs import COORDINATES, FEWER, Fleet
from toof_shared.scenario.trace_specs import Trace
from toof_shared.scenario.validation import validate
from toof_shared.warnings.scenario import scenario_warnings


def of_file(keys: dict[str, Any], name: str) -> Facts:
    """`keys` are those of a position with `each`. Without its coordinates, the ids are still listed."""
    if keys.keys() & COORDINATES or position_keys(Source(files_matching(Path(keys["trace"]))[0])):
        reading = validate(Fleet, keys).reading
    else:
        request = validate(Trace, {key: value for key, value in keys.items() if key != "each"}).request()
        reading = read_fleet(request, keys["each"], ())
        keys = keys | {"x": "COLUMN", "y": "COLUMN"}
    warnings = list(reading.warnings.values())
    if reading.count > len(reading.members):
        warnings.append(f"a run can have only {len(reading.members):,} of its {reading.count:,} ids; {FEWER}")
    lines = f"nodes:\n  {name}: {{position: {flow(keys)}}}\n# or as devices:\n"
    lines += f"devices:\n  {name}: {{local: {{position: {flow(keys)}}}}}"
    return {
        **reading.how,
        "ids": reading.count,
        "nodes": _nodes(name, reading),
        "scenario": lines,
        "warnings": warnings,
    }


def of_scenario(path: Path) -> Facts:
    """Every fleet's nodes, with the run's times."""
    scenario = scenarios.load(path)
    if not scenario.fleets():
        raise InputError(f"{path}: no position in this scenario has `each`; to examine a trace, give its own file")
    in_run = {*scenario.helper_names(), *scenario.groups().group_of}
    nodes = {
        node: facts
        for name, fleet in scenario.fleets().items()
        for node, facts in _nodes(name, fleet.reading, fleet.speedup).items()
        if node in in_run
    }
    return {"nodes": nodes, "warnings": list(scenario_warnings(scenario).values())}


def _nodes(name: str, reading: FleetReading, speedup: float = 1) -> dict[str, Facts]:
    nodes = {}
    for number, member in enumerate(reading.members, 1):
        from_s, to_s = (round(member.times_s[at] / speedup, 6) if member.times_s else None for at in (0, -1))
        nodes[f"{name}-{number}"] = {"id": member.id, "rows": len(member.lines), "from_s": from_s, "to_s": to_s}
    return nodes
