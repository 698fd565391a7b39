"""What `toof trace` finds out about a file."""

import sys
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from contextlib import suppress
from itertools import pairwise
from typing import Any

import yaml

from toof_shared.errors import InputError
from toof_shared.files.traces.formats import open_table
from toof_shared.files.traces.reader import Reading
from toof_shared.scenario.trace_specs import ArrivalTrace, Trace
from toof_shared.scenario.validation import validate

Facts = dict[str, Any]

_SHOWN = 8
_PLOT_WIDTH = 60


def examine(keys: dict[str, Any]) -> Facts:
    """`keys` are those of a trace in a scenario. With no column among them, every column is described."""
    if "counts" in keys:
        return _arrivals(keys)
    spec = validate(Trace, keys)
    if "column" in keys:
        return _signal(spec.read(), keys)
    table = open_table(spec.request().source(), spec.request().hints())
    if len(table.names) == 1:
        return _signal(spec.read(), keys)
    found: Facts = {"file": table.description, "rows": len(table.body.lines)}
    found |= _arrivals(keys) if "time_column" in keys else {"warnings": list(table.warnings.values())}
    # Ask for a column by name if the name is unique, since a name may also be another column's number.
    asked: dict[str, str | int] = {}
    for number, name in enumerate(table.names, 1):
        if name and table.names.count(name) == 1:
            asked[name] = name
        elif name:
            asked[f"{name} (column {number})"] = number
    return found | {"columns": {name: _describe_column(spec, column) for name, column in asked.items()}}


def _signal(reading: Reading, keys: dict[str, Any]) -> Facts:
    values, times_s = reading.values, reading.times_s
    facts: Facts = {**reading.how, "rows": len(reading.lines), "missing": reading.missing}
    facts |= {"min": min(values), "mean": reading.mean, "max": max(values), "first values": list(values[:_SHOWN])}
    if times_s:
        facts |= _times(times_s)
        used = [value for value, (a, b) in zip(values, pairwise([*times_s, None]), strict=True) if a != b]
        spans_s = [b - a for a, b in pairwise([*times_s, reading.loop_s]) if a != b]
        mean = sum(value * span_s for value, span_s in zip(used, spans_s, strict=True)) / reading.loop_s
        moments_s = [(at + 0.5) * reading.loop_s / _PLOT_WIDTH for at in range(_PLOT_WIDTH)]
        plotted = [values[bisect_right(times_s, at) - 1] for at in moments_s]
        repeats = f"repeating every {reading.loop_s:g} s"
    else:
        used, mean, repeats = list(values), sum(values) / len(values), "one a step"
        plotted = [values[at * len(values) // _PLOT_WIDTH] for at in range(_PLOT_WIDTH)]
    facts["a run uses"] = f"{len(used)} values from {min(used):g} to {max(used):g}, mean {mean:.6g}, {repeats}"
    facts |= {"first used": used[:_SHOWN], "plot": _plot(plotted)}
    lines = f"defaults:\n  load: {flow(keys)}  # or cqi, cpu_ghz or any other signal"
    return facts | {"scenario": lines, "warnings": list(reading.warnings.values())}


def _arrivals(keys: dict[str, Any]) -> Facts:
    reading = validate(ArrivalTrace, keys).read()
    times_s, span_s = reading.times_s, reading.lasts_s or reading.times_s[-1]
    edges = [*(bisect_left(times_s, at * span_s / _PLOT_WIDTH) for at in range(_PLOT_WIDTH)), len(times_s)]
    facts: Facts = {**reading.how, "rows": len(reading.lines), **_times(times_s)}
    facts |= {
        "a run uses": f"{len(times_s)} arrivals in {span_s:g} s",
        "plot": _plot([b - a for a, b in pairwise(edges)]),
    }
    return facts | {"scenario": f"workload:\n  arrivals: {flow(keys)}", "warnings": list(reading.warnings.values())}


def _times(times_s: Sequence[float]) -> Facts:
    return {
        "span_s": round(times_s[-1], 9),
        "repeated times": sum(a == b for a, b in pairwise(times_s)),
        "first times_s": [round(at, 9) for at in times_s[:_SHOWN]],
    }


def _plot(values: Sequence[float]) -> str:
    marks = "▁▂▃▄▅▆▇█" if (sys.stdout.encoding or "").lower().startswith("utf") else "_.-=+*#@"
    low, high = min(values), max(values)
    return "".join(marks[round((len(marks) - 1) * (value - low) / (high - low or 1))] for value in values)


def flow(keys: dict[str, Any]) -> str:
    """As one line of YAML."""
    return yaml.safe_dump(keys, default_flow_style=True, sort_keys=False, width=10_000, allow_unicode=True).strip()


def _describe_column(spec: Trace, column: str | int) -> str:
    timeless = {"time_column": None, "sort": False, "start": None, "end": None}
    try:
        reading = spec.model_copy(update={"column": column, **timeless}).read()
    except InputError as error:
        with suppress(InputError):
            keys = {key: value for key, value in spec if key in ArrivalTrace.model_fields}
            times = validate(ArrivalTrace, keys | {"time_column": column, "sort": True}).read()
            return f"times, over {times.times_s[-1]:g} s"
        return f"not usable: {str(error).removeprefix(f'{spec.trace}: ').partition('; if it stands')[0]}"
    return (
        f"{min(reading.values):.10g} to {max(reading.values):.10g}, mean {reading.mean:.6g}, {reading.missing} missing"
    )
