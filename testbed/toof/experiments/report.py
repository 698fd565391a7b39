"""Writes the figures, the CSV files and one self-contained HTML page, for a comparison or a recorded run."""

import base64
import io
import re
from collections.abc import Iterable
from html import escape
from pathlib import Path
from typing import Any

import yaml
from matplotlib.figure import Figure

from toof.experiments import figures, results, table
from toof.experiments.csv_files import write_csv_files
from toof.experiments.curves import QUANTITIES, Curves, trimmed
from toof.experiments.intervals import summarise
from toof.experiments.sweep_figures import sweep_figures
from toof_monitor.live import timeline
from toof_monitor.record.reading import opened, read_summary, task_rows
from toof_monitor.record.tables import find_record, read_meta
from toof_shared.errors import InputError

PAGE = "report.html"
_PAPERS = ("regret", "reward")
_STYLE = """
body { max-width: 1200px; margin: 2em auto; padding: 0 1em; font: 15px/1.5 system-ui, sans-serif; color: #1b2430 }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; margin-bottom: 2em }
th, td { padding: .25em .9em; border-bottom: 1px solid #dde2e9; text-align: right }
th:first-child, td:first-child { text-align: left }
main { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(100%, 480px), 1fr)); gap: 1.5em }
img { width: 100% }
img[alt^=sweep] { grid-column: 1 / -1 }
.warnings { color: #9a4b00 }
"""


def report(where: Path) -> Path:
    if (where / results.FILE).is_file():
        return report_comparison(where, *results.read_results(where))
    return _report_run(find_record(where))


def report_comparison(folder: Path, plan: dict[str, Any], runs: figures.Runs) -> Path:
    runs = {label: trimmed(each) for label, each in runs.items()}
    write_csv_files(folder, summarise(plan, runs)["policies"], runs)
    first = plan["scenario"]["seed"]
    return _write_page(folder, plan, runs, f"Seeds {first} to {first + plan['seeds'] - 1}. {table.LEGEND}", {})


def _report_run(path: Path) -> Path:
    summary = read_summary(path)
    with opened(path) as db:
        scenario, tasks = read_meta(db, "scenario"), db.execute("SELECT max(task) FROM arrivals").fetchone()[0]
        if not tasks:
            raise InputError(f"{path}: the run has no tasks yet")
        curves = Curves(tasks)
        names, rows = task_rows(db)
        for row in rows:
            curves.add(*map(dict(zip(names, row, strict=True)).get, ("task", *QUANTITIES)))
        first_after = "SELECT task FROM arrivals WHERE time_s >= ? LIMIT 1"
        marks = {
            f"{mark['start_s']:.1f} s: {mark['text']}": (
                db.execute(first_after, (mark["start_s"],)).fetchone() or [tasks]
            )[0]
            for mark in timeline.marks(db)
        }
    label = summary["policy"]
    plan = {"scenario": scenario, "seeds": 1, "cases": {label: {"policy": label, "set": {}}}}
    about = f"One run of {tasks:,} tasks on the {summary['clock']} clock, seed {summary['seed']}."
    return _write_page(path.parent, plan, {label: [{"summary": summary, "curves": curves.data()}]}, about, marks)


def _write_page(folder: Path, plan: dict[str, Any], runs: figures.Runs, about: str, marks: dict[str, int]) -> Path:
    summary = summarise(plan, runs)
    policies = summary["policies"]
    drawn = {
        f"sweep-{re.sub(r'[^A-Za-z0-9._-]', '_', key)}": each
        for key, each in sweep_figures(policies, with_energy=summary["shows_energy"]).items()
    }
    saved = [*drawn, *_PAPERS]
    lines = [*_PAPERS, "latency", "queues"]
    lines += ["on time"] * any(case["on_time_rate"] is not None for case in policies.values())
    lines += ["device energy"] * (
        summary["shows_energy"] and "device_energy_j" in next(iter(runs.values()))[0]["curves"]
    )
    drawn |= {name: figures.line_figure(name, runs, list(marks.values())) for name in lines}
    drawn["share by node"] = figures.share_figure({label: case["share"] for label, case in policies.items()})
    if table.latency_cells(policies):
        drawn["where latency went"] = figures.parts_figure(policies)
    images = {name: _png(figure) for name, figure in drawn.items()}
    for name in saved:
        (folder / f"{name}.png").write_bytes(images[name])
        drawn[name].savefig(folder / f"{name}.pdf")
    title = escape(f"TOOF report: {plan['scenario']['name']}")
    tables = [
        table.cells(summary),
        table.group_cells(policies),
        table.latency_cells(policies),
        table.loss_cells(policies),
    ]
    if plan["seeds"] == 2:
        about += " Figures show intervals from three seeds on."
    parts = [
        f'<!doctype html><html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">'
        f"<title>{title}</title><style>{_STYLE}</style><h1>{title}</h1><p>{escape(about)}</p>",
        f'<ul class="warnings">{_tagged("li", summary["warnings"].values())}</ul>',
        *(_table(cells) for cells in tables if cells),
        "<main>",
        *(
            f'<img alt="{name}" src="data:image/png;base64,{base64.b64encode(png).decode()}">'
            for name, png in images.items()
        ),
        "</main>",
        f"<h2>Changes, marked with dotted lines</h2><ul>{_tagged('li', marks)}</ul>" if marks else "",
        "<details><summary>The scenario</summary>",
        _tagged("pre", [yaml.safe_dump(plan["scenario"], sort_keys=False, default_flow_style=None)]),
        "</details></html>",
    ]
    (folder / PAGE).write_text("\n".join(parts), encoding="utf-8")
    return folder / PAGE


def _table(cells: list[list[str]]) -> str:
    rows = (f"<tr>{_tagged('td' if at else 'th', row)}</tr>" for at, row in enumerate(cells))
    return "\n".join(["<table>", *rows, "</table>"])


def _tagged(tag: str, texts: Iterable[str]) -> str:
    return "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts)


def _png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=150)
    return buffer.getvalue()
