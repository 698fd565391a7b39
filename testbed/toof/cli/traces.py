"""`toof trace`."""

from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from toof.cli import options as o
from toof_shared.errors import InputError

_SHOWN = 8


def trace(
    file: Annotated[Path, Argument(help="CSV, TSV, JSON Lines or a column of numbers; gzip is fine.")],
    column: Annotated[str | None, Option(help="Its name, or its number from 1. By default all are listed.")] = None,
    time_column: Annotated[str | None, Option(help="The column of times.")] = None,
    decimal: Annotated[str | None, Option(metavar=".|,", help="The decimal mark, where the file leaves doubt.")] = None,
    dates: Annotated[str | None, Option(metavar="dmy|mdy", help="The order in dates, likewise.")] = None,
    time_unit: Annotated[str | None, Option(metavar="ns|us|ms|s|min|h|d", help="The unit of numeric times.")] = None,
    as_json: o.Json = False,
) -> None:
    """Show how a trace file is understood."""
    from toof.cli import display
    from toof_shared.files.traces.table import open_table
    from toof_shared.model.trace_specs import Trace, TraceFile
    from toof_shared.model.validation import validate

    options = {"time_column": time_column, "decimal": decimal, "dates": dates, "time_unit": time_unit}
    spec = validate(Trace, {"trace": str(file), "column": column, **options})
    table = open_table(file, (column, time_column), decimal)
    if column or len(table.names) == 1:
        found = _facts(spec.read())
    else:
        found = {"file": f"{table.encoding}, {table.layout}", "rows": sum(1 for _ in table.rows)}
        if time_column:
            found |= _facts(validate(TraceFile, {"trace": str(file), **options}).read())
        found["columns"] = {name: _glance(spec, number) for number, name in enumerate(table.names, 1) if name}
    if as_json:
        display.print_json(found)
        return
    columns = found.pop("columns", {})
    for key, value in [*found.items(), *((f"  {name}", text) for name, text in columns.items())]:
        text = " ".join(f"{each:.10g}" for each in value) if isinstance(value, list) else value
        print(display.plain(f"{key:<14} {text:.10g}" if isinstance(text, float) else f"{key:<14} {text}"))


def _facts(reading: Any) -> dict[str, Any]:
    facts: dict[str, Any] = {**reading.how, "rows": len(reading.lines)}
    if values := reading.values:
        facts |= {"missing": reading.missing, "min": min(values), "mean": reading.mean, "max": max(values)}
        facts["first values"] = values[:_SHOWN]
    if times_s := reading.times_s:
        facts |= {"span_s": round(times_s[-1], 9), "repeated times": len(times_s) - len(set(times_s))}
        facts["first times_s"] = [round(at, 9) for at in times_s[:_SHOWN]]
    return facts


def _glance(spec: Any, number: int) -> str:
    from toof_shared.model.trace_specs import TraceFile

    try:
        reading = spec.model_copy(update={"column": number, "time_column": None}).read()
    except InputError as error:
        with suppress(InputError):
            times = TraceFile(trace=spec.trace, time_column=number, dates=spec.dates).read()
            return f"times, over {times.times_s[-1]:g} s"
        return f"not usable: {str(error).removeprefix(f'{spec.trace}: ')}"
    return (
        f"{min(reading.values):.10g} to {max(reading.values):.10g}, mean {reading.mean:.6g}, {reading.missing} missing"
    )
