"""Each measure against a swept key, with a line for each policy."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from toof.experiments.figures import DASHES, FEWEST_SEEDS, fit_to_means, literal
from toof.given_policy import as_text

Case = dict[str, Any]

# Each measure's axis label and scale. One in percent cannot pass 100.
PANELS = {
    "mean_regret": ("Mean regret", 1),
    "happy_rate": ("Happy, %", 100),
    "lost_rate": ("Lost, %", 100),
    "mean_latency_s": ("Mean latency, ms", 1000),
    "latency_p95_s": ("p95 latency, ms", 1000),
    "mean_queue_length": ("Queue length at the chosen node", 1),
    "on_time_rate": ("On time, %", 100),
    "radio_busy": ("Radio busy, %", 100),
    "mean_energy_j": ("Energy a task, mJ", 1000),
    "mean_device_energy_j": ("Device energy a task, mJ", 1000),
}
_COLUMNS = 3
_MARKERS = "osD^vP"


def sweep_figures(policies: dict[str, Case], *, with_energy: bool) -> dict[str, Figure]:
    """One for each key that has more than one value."""
    cases = list(policies.values())
    known = [measure for measure in PANELS if any(case[measure] is not None for case in cases)]
    measures = [measure for measure in known if with_energy or "energy" not in measure]
    keys = [key for key in cases[0]["set"] if len({as_text(case["set"][key]) for case in cases}) > 1]
    return {key: _figure(cases, key, measures) for key in keys}


def _figure(cases: list[Case], key: str, measures: list[str]) -> Figure:
    lines: dict[str, list[Case]] = {}
    for case in cases:
        others = (f"{other}={as_text(value)}" for other, value in case["set"].items() if other != key)
        lines.setdefault(" ".join([case["policy"], *others]), []).append(case)
    rows = -(-len(measures) // _COLUMNS)
    figure = Figure(figsize=(11, 2.9 * rows + 0.25 * (len(lines) // 4 + 1)), layout="constrained")
    for number, measure in enumerate(measures, 1):
        _draw(figure.add_subplot(rows, _COLUMNS, number), lines, key, measure)
    handles = figure.axes[0].lines[: len(lines)]
    figure.legend(handles, [literal(label) for label in lines], loc="outside upper center", ncols=4, frameon=False)
    return figure


def _draw(axes: Axes, lines: dict[str, list[Case]], key: str, measure: str) -> None:
    (label, scale), bars = PANELS[measure], []
    for index, cases in enumerate(lines.values()):
        if all(type(case["set"][key]) in (int, float) for case in cases):
            cases = sorted(cases, key=lambda case: case["set"][key])
            places = [case["set"][key] for case in cases]
            if places[0] > 0 and places[-1] >= 30 * places[0]:
                axes.set_xscale("log")
        else:
            places = [literal(as_text(case["set"][key])) for case in cases]
        means, halves = scale * np.array([(case[measure], case["ci95"][measure]) for case in cases], float).T
        axes.plot(places, means, color=f"C{index}", linestyle=DASHES[index % 4], marker=_MARKERS[index % 6], ms=4)
        if cases[0]["seeds"] >= FEWEST_SEEDS:
            bars.append((places, means - halves, means + halves))
    fit_to_means(axes, top=100 if scale == 100 else None)
    for index, bar in enumerate(bars):
        axes.vlines(*bar, color=f"C{index}", alpha=0.4)
    axes.set(xlabel=literal(key), ylabel=label)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)
