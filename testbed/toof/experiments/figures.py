"""Figures of runs against their tasks, and the style that all figures share."""

import textwrap
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, StrMethodFormatter

from toof.experiments.intervals import t_quantile
from toof_shared.model.arrays import Array
from toof_shared.model.latency import MEAN_PARTS
from toof_shared.model.measures import MEASURES
from toof_shared.scenario.fields import node_order

Runs = dict[str, list[dict[str, Any]]]

# Each figure's quantity, its measure, and whether it shows the average from the first task on.
LINES = {
    "regret": ("regret", "mean_regret", True),
    "reward": ("happy", "happy_rate", True),
    "latency": ("latency_s", "mean_latency_s", False),
    "queues": ("queue_length", "mean_queue_length", False),
    "on time": ("on_time", "on_time_rate", False),
    "device energy": ("device_energy_j", "mean_device_energy_j", False),
}
# Make and save every figure under these settings. Labels stay text, and publishers refuse the default Type 3 fonts.
SETTINGS: Any = {"font.size": 8, "text.usetex": False, "text.parse_math": False, "pdf.fonttype": 42}
COLUMN_INCHES = 3.4
HATCHES = ("", "////", "....", "xxxx", "\\\\\\\\", "++++")
_DASHES, _MARKERS = ("-", "--", "-.", ":"), "osD^vPX"  # So that a print in black and white can be read.
_FEWEST_SEEDS = 3  # For a band to be drawn. That of two seeds is 13 standard errors wide, and hides all else.
_PART_COLOURS = ("#b07aa1", "#e15759", "#f28e2b", "#8fb8de", "#4e79a7", "#59a14f", "#a0a7b0")  # As on the dashboard.
_WINDOW = 5  # Points.
_NAMED_NODES = 20


def curve(runs: list[dict[str, Any]], quantity: str, running: bool) -> tuple[Array, Array]:
    """The mean over seeds at each point, and its interval's half-width. NaN where unknown."""
    sums, counts = np.array([run["curves"][quantity] for run in runs]).cumsum(axis=2).transpose(1, 0, 2)
    if not running:
        sums, counts = (each - np.pad(each, ((0, 0), (_WINDOW, 0)))[:, :-_WINDOW] for each in (sums, counts))
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        values = sums / counts
        spread = np.nanstd(values, axis=0, ddof=1) / np.sqrt(len(runs))
        return np.nanmean(values, axis=0), spread * t_quantile(max(2, len(runs)))


def line_figure(name: str, runs: Runs, marks: Sequence[int] = ()) -> Figure:
    quantity, key, is_running = LINES[name]
    measure = MEASURES[key]
    figure, axes = blank()
    lines, bands = {}, []
    for index, (label, each) in enumerate(runs.items()):
        tasks = each[0]["curves"]["task"]
        mean, half = (measure.scale * values for values in curve(each, quantity, is_running))
        (lines[label],) = axes.plot(tasks, mean, markevery=max(1, len(tasks) // 8), **line_style(index))
        if len(each) >= _FEWEST_SEEDS:
            bands.append((tasks, mean - half, mean + half))
    # The means set the scale, as a band over the first few tasks is wider than any value.
    low, high = axes.get_ylim()
    margin, top = (high - low) / 10, 102 if measure.unit == "%" else np.inf
    axes.set_ylim(max(low - margin, -high / 50), min(high + margin, top))
    for index, band in enumerate(bands):
        axes.fill_between(*band, color=f"C{index}", alpha=0.13, linewidth=0)
    for task in marks:
        axes.axvline(task, color="grey", linestyle=":", linewidth=1)
    if all(np.isnan(line.get_ydata()).all() for line in lines.values()):
        axes.text(0.5, 0.5, "unknown", transform=axes.transAxes, ha="center")
    axes.set(xlabel="Task", ylabel=measure.title + ", average so far" * is_running, xlim=(0, None))
    add_legend(figure, lines)
    return figure


def share_figure(shares: dict[str, dict[str, float]]) -> Figure:
    totals = {node: sum(share.get(node, 0) for share in shares.values()) for each in shares.values() for node in each}
    nodes = sorted(sorted(totals, key=lambda node: -totals[node])[:_NAMED_NODES], key=node_order)
    figure, axes = blank(1.2 + 0.25 * len(shares), width=5)
    axes.grid(visible=False)
    if not nodes:
        return figure
    table = 100 * np.array([[share.get(node, 0) for node in nodes] for share in shares.values()])
    axes.imshow(table, cmap="Blues", vmin=0, vmax=1.6 * table.max(), aspect="auto")
    for (row, column), value in np.ndenumerate(table):
        axes.text(column, row, f"{value:.0f}", ha="center", va="center")
    axes.set_xticks(range(len(nodes)), nodes, rotation=45, ha="right")
    axes.set_yticks(range(len(shares)), [textwrap.fill(case, 32) for case in shares])
    which = " (the busiest nodes)" if len(totals) > len(nodes) else ""
    axes.set_title(f"Share of tasks, %{which}")
    return figure


def parts_figure(policies: dict[str, dict[str, Any]]) -> Figure:
    """A bar for each case's mean latency, in its parts."""
    figure, axes = blank(1.2 + 0.25 * len(policies), width=5)
    rows, left = range(len(policies)), np.zeros(len(policies))
    for index, (key, words) in enumerate(MEAN_PARTS.items()):
        widths = np.array([1000 * (case[key] or 0) for case in policies.values()])
        if widths.any():
            axes.barh(rows, widths, left=left, color=_PART_COLOURS[index], label=words)
        left += widths
    axes.set_yticks(rows, [textwrap.fill(case, 32) for case in policies])
    axes.set(xlabel="Mean latency (ms)", ylim=(len(policies) - 0.5, -0.5))
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return figure


def blank(height: float = 2.2, width: float = COLUMN_INCHES) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(width, height), layout="constrained")
    return figure, tidy(figure.add_subplot())


def tidy(axes: Axes) -> Axes:
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)
    axes.set_axisbelow(True)
    return axes


def line_style(index: int) -> dict[str, Any]:
    dashes, marker = _DASHES[index % len(_DASHES)], _MARKERS[index % len(_MARKERS)]
    return {"color": f"C{index}", "linestyle": dashes, "marker": marker, "markersize": 3.5, "linewidth": 1.1}


def use_log_x(axes: Axes) -> None:
    axes.set_xscale("log")
    axes.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))  # The default needs `text.parse_math`.
    axes.xaxis.set_minor_formatter(NullFormatter())


def add_legend(figure: Figure, handles: Mapping[str, Any], title: str = "") -> None:
    """Above the axes, in as many columns as fit. The figure grows by the legend's height."""
    fitting = int(15 * figure.get_figwidth())  # Characters.
    names = [textwrap.fill(name, fitting - 7) for name in handles]
    columns = max(1, fitting // (max(map(len, names)) + 7))
    title = textwrap.fill(title, fitting)
    place: Any = "outside upper center"
    legend = figure.legend(list(handles.values()), ["-"] * len(names), loc=place, ncols=columns, title=title or None)
    legend.set_frame_on(False)
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set_text(name)  # Afterwards, since a legend leaves out a name that begins with an underscore.
    figure.set_figheight(figure.get_figheight() + legend.get_window_extent().height / figure.dpi)
