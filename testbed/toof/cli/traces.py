"""`toof trace`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from toof.cli import options as o
from toof_shared.errors import InputError, warn

Text = str | None


def trace(
    file: Annotated[Path, Argument(help="Text, JSON, .npy, Excel, Parquet, SUMO's FCD or GPX; or a scenario.")],
    column: Annotated[Text, Option(help="Its name, or its number from 1. By default all are listed.")] = None,
    time_column: Annotated[list[str] | None, Option(help="The column of times; twice for a date and a time.")] = None,
    where: Annotated[
        list[str] | None, Option(metavar="COLUMN=VALUE", help="Only these rows. 0..900 is a range.")
    ] = None,
    start: Annotated[Text, Option("--from", help="A time from the first row, such as 5m, or a date.")] = None,
    end: Annotated[Text, Option("--to", help="Likewise.")] = None,
    sort: Annotated[bool, Option("--sort", help="Put the rows in the order of their times.")] = False,
    counts: Annotated[Text, Option(help="Read arrivals, with so many tasks in each row's interval.")] = None,
    each: Annotated[Text, Option(metavar="COLUMN|row|file", help="List the node that each id would become.")] = None,
    name: Annotated[str, Option(help="With --each, what those nodes are called.")] = "node",
    x: Annotated[Text, Option("--x", help="With --each, the column of metres east.")] = None,
    y: Annotated[Text, Option("--y", help="And north.")] = None,
    lat: Annotated[Text, Option(help="Or the column of latitudes.")] = None,
    lon: Annotated[Text, Option(help="And longitudes.")] = None,
    sheet: Annotated[Text, Option(help="A workbook's sheet, by its name or its number from 1.")] = None,
    skip: Annotated[int, Option(min=0, metavar="LINES", help="Leave out so many lines at the top.")] = 0,
    separator: Annotated[Text, Option(help="One character, or tab, space or none.")] = None,
    header: Annotated[Text, Option(metavar="LINE|false", help="The header's line.")] = None,
    missing: Annotated[list[str] | None, Option(help="A value that stands for none, such as -1.")] = None,
    decimal: Annotated[Text, Option(metavar=".|,", help="The decimal mark, where the file leaves doubt.")] = None,
    dates: Annotated[Text, Option(metavar="dmy|mdy|ymd", help="The order in dates, likewise.")] = None,
    time_unit: Annotated[Text, Option(metavar="ns|us|ms|s|min|h|d", help="The unit of numeric times.")] = None,
    time_format: Annotated[Text, Option(help="The times' spelling, as for strptime.")] = None,
    as_json: o.Json = False,
) -> None:
    """Show how a trace file is understood, and what a run would use of it. For a scenario, list its fleets."""
    from toof.cli import display

    given: dict[str, Any] = {
        "trace": str(file),
        "column": column,
        "counts": counts,
        "each": each,
        "x": x,
        "y": y,
        "lat": lat,
        "lon": lon,
        "time_column": time_column and (time_column if len(time_column) > 1 else time_column[0]),
        "where": _conditions(where or []),
        "from": start,
        "to": end,
        "sort": sort,
        "sheet": sheet,
        "skip": skip,
        "separator": separator,
        "header": header,
        "missing": missing,
        "decimal": decimal,
        "dates": dates,
        "time_unit": time_unit,
        "time_format": time_format,
    }
    found = _examine(file, {key: value for key, value in given.items() if value}, name)
    warn(*(f"{file}: {text}" for text in found["warnings"]))
    if as_json:
        display.print_json(found)
        return
    columns, nodes, lines = found.pop("columns", {}), found.pop("nodes", {}), found.pop("scenario", "")
    del found["warnings"]
    for key, value in [*found.items(), *((f"  {name}", text) for name, text in columns.items())]:
        text = " ".join(f"{each:.10g}" for each in value) if isinstance(value, list) else value
        print(display.plain(f"{key:<14} {text:.10g}" if isinstance(text, float) else f"{key:<14} {text}"))
    if nodes:
        display.print_fleet(nodes)
    if lines:
        print("\nIn a scenario:", *map(display.plain, lines.splitlines()), sep="\n")


def _examine(file: Path, keys: dict[str, Any], name: str) -> dict[str, Any]:
    from toof.cli import fleet_facts, trace_facts

    if file.suffix in (".yaml", ".yml"):
        if len(keys) > 1:
            raise InputError(f"{file}: a scenario says itself how its files are read, so it takes no option but --json")
        return fleet_facts.of_scenario(file)
    if "each" in keys:
        if keys.keys() & {"column", "counts"}:
            raise InputError("--each takes --x and --y, or --lat and --lon, in the place of a column")
        return fleet_facts.of_file(keys, name)
    if keys.keys() & {"x", "y", "lat", "lon"}:
        raise InputError("--x, --y, --lat and --lon go with --each; to examine one column, use --column")
    return trace_facts.examine(keys)


def _conditions(texts: list[str]) -> dict[str, Any]:
    conditions: dict[str, list[str]] = {}
    for text in texts:
        column, equals, value = text.partition("=")
        if not equals:
            raise InputError(f"--where: expected COLUMN=VALUE, got {text!r}")
        conditions.setdefault(column.strip(), []).append(value.strip())
    return {column: values if len(values) > 1 else _value_or_range(values[0]) for column, values in conditions.items()}


def _value_or_range(text: str) -> str | dict[str, float]:
    low, _, high = text.partition("..")
    try:
        return {"min": float(low), "max": float(high)}
    except ValueError:
        return text
