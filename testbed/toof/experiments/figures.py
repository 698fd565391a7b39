"""Figures of runs: a line for each case, with a 95% band where there are enough seeds."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from toof.experiments.intervals import t_quantile
from toof.experiments.table import short
from toof_shared.model.arrays import Array
from toof_shared.model.latency import MEAN_PARTS
from toof_shared.scenario.fields import node_order

Runs = dict[str, list[dict[str, Any]]]

# Each figure's quantity, its axis label and scale, and whether it is the average from the first task on.
LINES = {
    "regret": ("regret", "Average regret R(T)", 1, True),
    "reward": ("happy", "Average reward (share happy)", 1, True),
    "latency": ("latency_s", "Mean latency, ms", 1000, False),
    "queues": ("queue_length", "Queue length at the chosen node", 1, False),
    "on time": ("on_time", "Share on time", 1, False),
    "device energy": ("device_energy_j", "Device energy a task, mJ", 1000, False),
}
FEWEST_SEEDS = 3  # For an interval to be drawn. That of two is 13 standard errors wide, and hides all else.
DASHES = ("-", "--", "-.", ":")  # So that a grey print can be read.
_PART_COLOURS = ("#b07aa1", "#e15759", "#f28e2b", "#8fb8de", "#4e79a7", "#a0a7b0")  # As on the dashboard.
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
    quantity, label, scale, running = LINES[name]
    figure, axes = _blank(3.9)
    lines, bands, known = [], [], False
    for index, each in enumerate(runs.values()):
        tasks = each[0]["curves"]["task"]
        mean, half = (scale * values for values in curve(each, quantity, running))
        lines += axes.plot(tasks, mean, color=f"C{index}", linestyle=DASHES[index % 4])
        if len(each) >= FEWEST_SEEDS:
            bands.append((tasks, mean - half, mean + half))
        known |= not np.isnan(mean).all()
    fit_to_means(axes, top=1 if quantity in ("happy", "on_time") else None)
    for index, band in enumerate(bands):
        axes.fill_between(*band, color=f"C{index}", alpha=0.13, linewidth=0)
    for task in marks:
        axes.axvline(task, color="grey", linestyle=":", linewidth=1)
    if not known:
        axes.text(0.5, 0.5, "unknown", transform=axes.transAxes, ha="center")
    axes.set(xlabel="Task", ylabel=label, xlim=(0, None))
    axes.grid(alpha=0.25)
    labels = [literal(case) for case in runs]
    columns = 3 if max(map(len, labels)) < 22 else 2
    figure.set_figheight(3.7 + 0.2 * (len(labels) // columns + 1))
    figure.legend(lines, labels, loc="outside upper center", ncols=columns, frameon=False)
    return figure


def fit_to_means(axes: Axes, top: float | None) -> None:
    """Fixes the scale by what is drawn so far, before the intervals, which with few seeds are wider than any value."""
    low, high = axes.get_ylim()
    margin = (high - low) / 10
    axes.set_ylim(max(low - margin, -high / 50), min(high + margin, 1.02 * top if top else np.inf))


def share_figure(shares: dict[str, dict[str, float]]) -> Figure:
    totals = {node: sum(share.get(node, 0) for share in shares.values()) for each in shares.values() for node in each}
    nodes = sorted(sorted(totals, key=lambda node: -totals[node])[:_NAMED_NODES], key=node_order)
    figure, axes = _blank(1.4 + 0.35 * len(shares))
    if not nodes:
        return figure
    table = 100 * np.array([[share.get(node, 0) for node in nodes] for share in shares.values()])
    axes.imshow(table, cmap="Blues", vmin=0, vmax=1.6 * table.max(), aspect="auto")
    for (row, column), value in np.ndenumerate(table):
        axes.text(column, row, f"{value:.0f}", ha="center", va="center", fontsize=8)
    axes.set_xticks(range(len(nodes)), nodes, rotation=45, ha="right")
    axes.set_yticks(range(len(shares)), [literal(case) for case in shares])
    which = " (the busiest nodes)" if len(totals) > len(nodes) else ""
    axes.set_title(f"Share of tasks, %{which}", fontsize=10)
    return figure


def parts_figure(policies: dict[str, dict[str, Any]]) -> Figure:
    """A bar for each case's mean latency, in its parts."""
    figure, axes = _blank(1.6 + 0.35 * len(policies))
    rows, left = range(len(policies)), np.zeros(len(policies))
    for index, (key, words) in enumerate(MEAN_PARTS.items()):
        widths = np.array([1000 * (case[key] or 0) for case in policies.values()])
        if widths.any():
            axes.barh(rows, widths, left=left, color=_PART_COLOURS[index], label=words)
        left += widths
    axes.set_yticks(rows, [literal(case) for case in policies])
    axes.set(xlabel="Mean latency, ms", ylim=(len(policies) - 0.5, -0.5))
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return figure


def _blank(height: float) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(6.4, height), layout="constrained")
    axes = figure.add_subplot()
    axes.spines[["top", "right"]].set_visible(False)
    return figure, axes


def literal(text: str) -> str:
    """Matplotlib reads $…$ as mathematics."""
    text = short(text)
    return (text if len(text) <= 40 else f"…{text[-39:]}").replace("$", r"\$")
