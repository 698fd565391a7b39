"""Writes the figures, the CSV files and one self-contained HTML page, for a comparison or a recorded run."""

import base64
import io
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from pathlib import Path
from typing import Any

import matplotlib
import yaml
from matplotlib.figure import Figure

from toof import own_measures
from toof.experiments import figures, results, table
from toof.experiments.csv_files import write_csv_files
from toof.experiments.curves import QUANTITIES, Curves, aligned
from toof.experiments.event_table import EventTable, event_table
from toof.experiments.intervals import summarise
from toof.experiments.layout import Layout, keys_to_show, measures_of
from toof.experiments.measure_figures import cdf_figure, measure_figures, overviews
from toof_monitor.record.reading import opened, read_summary, task_dicts
from toof_monitor.record.sums import latency_bin
from toof_monitor.record.tables import find_record, read_meta
from toof_shared.errors import InputError
from toof_shared.scenario.recorded import RecordedScenario

PAGE = "report.html"
_SAVED_LINES = ("regret", "reward")
_STYLE = """
body { max-width: 1200px; margin: 2em auto; padding: 0 1em; font: 15px/1.5 system-ui, sans-serif; color: #1b2430 }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; margin-bottom: 2em }
th, td { padding: .25em .9em; border-bottom: 1px solid #dde2e9; text-align: right }
th:first-child, td:first-child { text-align: left }
main { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(100%, 360px), 1fr)); gap: 1.5em }
td + td { white-space: nowrap }
img { width: 100% }
.warnings { color: #9a4b00 }
"""


def report(where: Path, measures: Mapping[str, Any] | None = None, show: Sequence[str] | None = None) -> Path:
    """For a comparison's folder or a run's. Only a run has the rows that new `measures` need."""
    functions = own_measures.load(measures)
    if not (where / results.FILE).is_file():
        return _report_run(find_record(where), functions, keys_to_show(show, functions))
    if functions:
        raise InputError(f"{where}: a comparison keeps no row for each task; give --measure to `toof compare` instead")
    plan, runs = results.read_results(where)
    if show:
        plan["show"] = keys_to_show(show, plan.get("measures", ()))
    return report_comparison(where, plan, runs)


def report_comparison(folder: Path, plan: dict[str, Any], runs: figures.Runs) -> Path:
    runs = {label: aligned(each) for label, each in runs.items()}
    write_csv_files(folder, list(measures_of(plan.get("measures", ()))), summarise(plan, runs)["policies"], runs)
    first = plan["scenario"]["seed"]
    return _write_page(folder, plan, runs, f"Seeds {first} to {first + plan['seeds'] - 1}. {table.LEGEND}", None)


def _report_run(path: Path, functions: own_measures.MeasureFunctions, show: list[str]) -> Path:
    summary = read_summary(path)
    with opened(path) as db:
        scenario, tasks = read_meta(db, "scenario"), db.execute("SELECT max(task) FROM arrivals").fetchone()[0]
        if not tasks:
            raise InputError(f"{path}: the run has no tasks yet")
        curves, latencies = Curves(tasks), Counter[int]()
        own = own_measures.OwnMeasures(functions, RecordedScenario.model_validate(scenario))
        for task in task_dicts(db):
            curves.add(task["task"], [task[quantity] for quantity in QUANTITIES])
            if task["outcome"] != "pending":
                own.add(task)
            if task["latency_s"] is not None and task["task"] > summary.get("warmup_tasks", 0):
                latencies[latency_bin(task["latency_s"])] += 1
        events = event_table(db, RecordedScenario.model_validate(scenario).groups)
    label = summary["policy"]
    plan = {"scenario": scenario, "seeds": 1, "cases": {label: {"policy": label, "set": {}}}}
    about = f"One run of {tasks:,} tasks on the {summary['clock']} clock, seed {summary['seed']}."
    plan |= {"measures": list(functions), "show": show}
    run = {"summary": own.added_to(summary), "curves": curves.data(), "latencies": latencies}
    return _write_page(path.parent, plan, {label: [run]}, about, events)


def _draw(folder: Path, layout: Layout, runs: figures.Runs, marks: list[int], *, has_bits: bool) -> dict[str, bytes]:
    """Saves the figures that are for a paper, and returns all that the page shows, as PNG."""
    named = {layout.name(case): (case, each) for case, each in zip(layout.cases, runs.values(), strict=True)}
    cases = {name: case for name, (case, _) in named.items()}
    curves = {name: each for name, (_, each) in named.items()}
    for name, figure in overviews(layout):
        _save(figure, folder, name)
    images = {name: _save(figure, folder, name) for name, figure in measure_figures(layout)}
    if cdf := cdf_figure(layout, runs):
        images["latency-cdf"] = _save(cdf, folder, "latency-cdf")
    shown = {measure.key for measure in layout.measures} | {"mean_latency_s", "mean_queue_length"}
    for name, (quantity, key, _) in figures.LINES.items():
        if quantity in ("regret", "happy") and not has_bits:
            continue
        if name in _SAVED_LINES:
            png = _save(figures.line_figure(name, curves, marks), folder, name)
            if any(case[key] is not None for case in layout.cases):
                images[name] = png
        elif key in shown and quantity in next(iter(runs.values()))[0]["curves"]:
            images[name] = _png(figures.line_figure(name, curves, marks))
    images["share by node"] = _png(figures.share_figure({name: case["share"] for name, case in cases.items()}))
    if any(case["mean_service_s"] is not None for case in layout.cases):
        images["where latency went"] = _png(figures.parts_figure(cases))
    return images


def _write_page(folder: Path, plan: dict[str, Any], runs: figures.Runs, about: str, events: EventTable | None) -> Path:
    summary = summarise(plan, runs)
    layout = Layout(plan, summary)
    has_bits = any(each[0]["summary"].get("has_bits", True) for each in runs.values())
    with matplotlib.rc_context(figures.SETTINGS):
        images = _draw(folder, layout, runs, events.marks if events else [], has_bits=has_bits)
    main, by_group = table.main_table(layout), table.group_table(layout)
    (folder / "table.tex").write_text(table.as_latex(main), encoding="utf-8")
    if by_group:
        (folder / "groups.tex").write_text(table.as_latex(by_group), encoding="utf-8")
    title = escape(f"TOOF report: {plan['scenario']['name']}")
    tables = [main, by_group, table.parts_table(layout), table.loss_table(layout)]
    parts = [
        f'<!doctype html><html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">'
        f"<title>{title}</title><style>{_STYLE}</style><h1>{title}</h1><p>{escape(about)}</p>",
        f'<ul class="warnings">{_tagged("li", summary["warnings"].values())}</ul>',
        *(_table(each.title, each.header, each.sections) for each in tables if each),
        "<main>",
        *(
            f'<img alt="{escape(name)}" src="data:image/png;base64,{base64.b64encode(png).decode()}">'
            for name, png in images.items()
        ),
        "</main>",
        _table("Events", events.header, events.sections) + _tagged("p", [events.legend]) if events else "",
        "<details><summary>The scenario</summary>",
        _tagged("pre", [yaml.safe_dump(plan["scenario"], sort_keys=False, default_flow_style=None)]),
        "</details></html>",
    ]
    (folder / PAGE).write_text("\n".join(parts), encoding="utf-8")
    return folder / PAGE


def _table(title: str, header: Sequence[str], sections: Iterable[table.Section]) -> str:
    lines = [f"<h2>{escape(title)}</h2><table>", f"<tr>{_tagged('th', header)}</tr>"]
    for section in sections:
        if section.title:
            lines.append(f'<tr><th colspan="{len(header)}">{escape(section.title)}</th></tr>')
        lines += [f"<tr>{_tagged('td', row)}</tr>" for row in section.rows]
    return "\n".join([*lines, "</table>"])


def _tagged(tag: str, texts: Iterable[str]) -> str:
    return "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts)


def _png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=200)
    return buffer.getvalue()


def _save(figure: Figure, folder: Path, name: str) -> bytes:
    """As PNG and as PDF. Returns the PNG."""
    png = _png(figure)
    (folder / f"{name}.png").write_bytes(png)
    figure.set_layout_engine("none")  # Laying it out again would take as long as drawing it.
    figure.savefig(folder / f"{name}.pdf")
    return png
