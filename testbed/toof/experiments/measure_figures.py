"""Figures of the means over seeds. Each is one column of a paper wide, and has whole error bars."""

import re
import textwrap
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from toof.experiments.figures import HATCHES, Runs, add_legend, blank, line_style, tidy, use_log_x
from toof.experiments.layout import Case, Layout, short
from toof.given_policy import as_text
from toof_monitor.record.sums import latency_of_bin
from toof_shared.model.measures import Measure

_PANELS_A_ROW = 3
_MAX_GROUPS = 8  # The tables have them all.
_UNITS = {
    "s": "s",
    "kb": "KB",
    "ghz": "GHz",
    "mhz": "MHz",
    "hz": "Hz",
    "mbps": "Mbit/s",
    "mps": "m/s",
    "m": "m",
    "w": "W",
}


def measure_figures(layout: Layout) -> Iterator[tuple[str, Figure]]:
    """By the name of each file: every measure against each swept key, or as bars if nothing is swept."""
    by_group = layout.measures if layout.is_chosen else layout.measures[:1]
    groups = layout.groups[:_MAX_GROUPS]
    keys = _axis_keys(layout)
    for key in keys:
        for measure in layout.measures:
            yield _file_name("sweep", key, measure.key), _sweep_figure(layout, key, measure, None)
        for measure in by_group:
            for group in groups:
                yield _file_name("sweep", key, measure.key, group), _sweep_figure(layout, key, measure, group)
    if not keys and len(layout.cases) > 1:
        for measure in layout.measures:
            yield measure.key, _bar_figure(layout, measure)
    if not keys and groups:
        for measure in by_group:
            yield _file_name("groups", measure.key), _group_figure(layout, measure, groups)


def overviews(layout: Layout) -> Iterator[tuple[str, Figure]]:
    """For each swept key, one wide figure with a panel for each measure."""
    rows = -(-len(layout.measures) // _PANELS_A_ROW)
    for key in _axis_keys(layout) if rows else ():
        figure = Figure(figsize=(9, 2.2 * rows), layout="constrained")
        for number, measure in enumerate(layout.measures, 1):
            lines = _draw_sweep(tidy(figure.add_subplot(rows, _PANELS_A_ROW, number)), layout, key, measure, None)
        add_legend(figure, lines)
        yield _file_name("sweep", key), figure


def cdf_figure(layout: Layout, runs: Runs) -> Figure | None:
    """The share of all tasks that were done within each latency, at the last point of a sweep. Seeds are pooled."""
    point, cases = list(layout.by_point().items())[-1]
    runs_of = [each for case, each in zip(layout.cases, runs.values(), strict=True) if case["set"] == cases[0]["set"]]
    histograms = [sum((_histogram(run) for run in each), Counter[int]()) for each in runs_of]
    if not any(histograms):
        return None
    figure, axes = blank()
    pooled = sum(histograms, Counter[int]())
    end_ms, lines = 1000 * latency_of_bin(max(pooled) + 1), {}
    for index, (case, each, histogram) in enumerate(zip(cases, runs_of, histograms, strict=True)):
        bins = range(min(pooled) - 1, max(pooled) + 1)
        shares = np.cumsum([histogram[at] for at in bins]) / max(1, sum(run["summary"]["tasks"] for run in each))
        upper_edges_ms = [1000 * latency_of_bin(at + 0.5) for at in bins]
        (lines[layout.policy(case)],) = axes.plot(upper_edges_ms, shares, markevery=0.15, **line_style(index))
    axes.set(xlabel="Latency (ms)", ylabel="Share of tasks done (CDF)", ylim=(0, 1.02))
    median_bin = np.quantile(list(pooled), 0.5, weights=list(pooled.values()), method="inverted_cdf")
    if end_ms > 30 * 1000 * latency_of_bin(median_bin):
        use_log_x(axes)
    else:
        axes.set_xlim(0, end_ms)
    add_legend(figure, lines, title=short(point))
    return figure


def _histogram(run: Mapping[str, Any]) -> Counter[int]:
    """Versions before 0.4.0 stored none."""
    return Counter({int(at): count for at, count in run.get("latencies", {}).items()})


def _axis_keys(layout: Layout) -> list[str]:
    cases = layout.cases
    keys = [key for key in cases[0]["set"] if len({as_text(case["set"][key]) for case in cases}) > 1]
    return keys[:1] if layout.is_zipped else keys


def _sweep_figure(layout: Layout, key: str, measure: Measure, group: str | None) -> Figure:
    figure, axes = blank()
    add_legend(figure, _draw_sweep(axes, layout, key, measure, group), title=group or "")
    return figure


def _draw_sweep(axes: Axes, layout: Layout, key: str, measure: Measure, group: str | None) -> dict[str, Any]:
    """Returns the lines, by their names."""
    values = list({as_text(case["set"][key]): case["set"][key] for case in layout.cases}.values())
    are_numbers = all(type(value) in (int, float) for value in values)
    by_line: dict[str, list[tuple[float, Case]]] = {}
    for case in layout.cases:
        place = case["set"][key] if are_numbers else values.index(case["set"][key])
        name = layout.name(case, without=case["set"] if layout.is_zipped else [key])
        by_line.setdefault(name, []).append((place, case["devices"].get(group) if group else case))
    lines = {}
    for index, (name, points) in enumerate(by_line.items()):
        places, figures = zip(*sorted(points, key=lambda point: point[0]), strict=True)
        means, halves = _scaled(measure, figures)
        lines[name] = axes.errorbar(places, means, halves, capsize=2, elinewidth=0.7, **line_style(index)).lines[0]
    if not are_numbers:
        axes.set_xticks(range(len(values)), _tick_names(values))
        axes.margins(x=0.2)
    elif 0 < 30 * min(values) <= max(values):
        use_log_x(axes)
    elif all(type(value) is int for value in values):
        axes.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    unit = "tasks/s" if key.rpartition(".")[2] == "rate" else _UNITS.get(key.rpartition("_")[2])
    axes.set(xlabel=f"{key} ({unit})" if unit and are_numbers else key, ylabel=measure.title)
    return lines


def _bar_figure(layout: Layout, measure: Measure) -> Figure:
    figure, axes = blank(0.7 + 0.24 * len(layout.cases))
    rows, (means, halves) = range(len(layout.cases)), _scaled(measure, layout.cases)
    axes.barh(rows, means, xerr=halves, capsize=2, color="0.75", edgecolor="black", linewidth=0.5)
    axes.set_yticks(rows, [textwrap.fill(layout.policy(case), 22) for case in layout.cases])
    axes.set(xlabel=measure.title, ylim=(len(rows) - 0.5, -0.5))
    return figure


def _group_figure(layout: Layout, measure: Measure, groups: list[str]) -> Figure:
    figure, axes = blank()
    width, bars = 0.8 / len(layout.cases), {}
    for index, case in enumerate(layout.cases):
        means, halves = _scaled(measure, [case["devices"].get(group) for group in groups])
        places = np.arange(len(groups)) - 0.4 + (index + 0.5) * width
        fill: dict[str, Any] = {"color": f"C{index}", "hatch": HATCHES[index % len(HATCHES)], "edgecolor": "black"}
        bars[layout.policy(case)] = axes.bar(places, means, width, yerr=halves, capsize=2, linewidth=0.5, **fill)
    axes.set_xticks(range(len(groups)), groups, rotation=30 if len(groups) > 4 else 0)
    axes.set(xlabel="Group", ylabel=measure.title)
    add_legend(figure, bars)
    return figure


def _scaled(measure: Measure, figures: Any) -> Any:
    """The means and their intervals' half-widths, in the measure's unit. NaN where unknown."""
    pairs = [(each[measure.key], each["ci95"][measure.key]) if each else (None, None) for each in figures]
    return measure.scale * np.array(pairs, float).T


def _tick_names(values: list[Any]) -> list[str]:
    """A dict is named by the keys in which it differs from the others."""
    flat = [dict(_leaves(value)) for value in values]
    names = []
    for leaves in flat:
        own = {path: text for path, text in leaves.items() if any(other.get(path) != text for other in flat)}
        names.append("\n".join(f"{path}={text}" if path else text for path, text in own.items()))
    return names


def _leaves(value: Any, path: str = "") -> Iterator[tuple[str, str]]:
    if isinstance(value, dict) and value:
        for key, part in value.items():
            yield from _leaves(part, f"{path}.{key}".lstrip("."))
    else:
        yield path, textwrap.fill(short(as_text(value)), 20)


def _file_name(*parts: str) -> str:
    return re.sub(r"[^\w.-]", "_", "-".join(parts))
