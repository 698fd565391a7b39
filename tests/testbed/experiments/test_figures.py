"""A comparison's figures and tables, as they would go into a paper."""

from pathlib import Path

import matplotlib
import pandas as pd
import pytest

import toof
from rig import ROOT
from toof.experiments import figures
from toof.experiments.intervals import summarise
from toof.experiments.layout import Layout
from toof.experiments.measure_figures import cdf_figure, measure_figures
from toof.experiments.results import read_results

pytestmark = pytest.mark.filterwarnings("ignore::toof.ToofWarning")

LABELS = ["=R&D_#1 w/ $x^$ <b>", "_[α] 100%--"]


def stored(folder):
    plan, runs = read_results(Path(folder))
    return Layout(plan, summarise(plan, runs)), runs


def test_a_zipped_sweep_with_labels():
    result = toof.compare(
        {"extends": "phones", "devices": {"phone": {"count": 5}, "camera": {"count": 2}}},
        policies=["random", "all-remote"],
        labels=LABELS,
        sweep={"devices.*.count": [2, 4], "rate": [8, 6]},
        zip=True,
        show=["lost_rate", "throughput"],
        seeds=2,
        duration_s=5,
        out="c",
    )
    points = [(case["devices"]["camera"]["count"], case["set"]["rate"]) for case in result["policies"].values()]
    assert points == [(2, 8), (2, 8), (4, 6), (4, 6)]
    names = {path.name for path in Path("c").glob("sweep-*-*.pdf")}
    ends = [f"{key}{group}.pdf" for key in ("lost_rate", "throughput") for group in ("", "-phone", "-camera")]
    assert names == {f"sweep-devices._.count-{end}" for end in ends}
    table = Path("c/table.tex").read_text()
    assert r"Policy & Lost (\%) $\downarrow$ & Throughput (tasks/s) $\uparrow$ \\" in table
    assert r"{=R\&D\_\#1 w/ \$x\textasciicircum{}\$ \textless{}b\textgreater{}} & $" in table
    assert r"{$\Delta$ \_[$\alpha$] 100\%-{}-{}} & $" in table
    assert "<b>" not in Path("c/report.html").read_text()
    assert pd.read_csv("c/summary.csv").name[0] == "'" + LABELS[0]

    layout, runs = stored("c")
    with matplotlib.rc_context(figures.SETTINGS):
        (_, lost), cdf = next(measure_figures(layout)), cdf_figure(layout, runs)
    (axes,) = lost.axes
    assert [text.get_text() for text in lost.legends[0].get_texts()] == LABELS
    assert lost.get_figwidth() <= 3.5 and axes.get_ylabel() == "Lost (%)"
    assert len({(bars.lines[0].get_linestyle(), bars.lines[0].get_marker()) for bars in axes.containers}) == 2
    low, high = axes.get_ylim()
    for case in layout.cases:
        mean, half = 100 * case["lost_rate"], 100 * case["ci95"]["lost_rate"]
        assert low < mean - half < mean + half < high
    for line, case in zip(cdf.axes[0].lines, layout.cases[2:], strict=True):
        done = case["outcomes"]["done"] / sum(case["outcomes"].values())
        assert line.get_ydata()[-1] == pytest.approx(done) and done < 0.9


@pytest.mark.usefixtures("no_figures")
def test_two_dicts_of_groups_have_two_places_on_the_axis():
    rest = {"camera": {"count": 1, "workload": {"size_kb": 10, "complexity": 500, "deadline_s": 2}}}
    sweep = {"devices": [{"phone": {"count": count}} | rest for count in (1, 2)]}
    toof.compare({"rate": 2}, policies=["random"], sweep=sweep, seeds=1, tasks=20, out="c")
    (axes,) = next(measure_figures(stored("c")[0]))[1].axes
    assert list(axes.lines[0].get_xdata()) == [0, 1]
    assert [text.get_text() for text in axes.get_xticklabels()] == ["phone.count=1", "phone.count=2"]


def test_curves_end_where_a_fleet_ends_the_run():
    Path("two.csv").write_text("id,t,x,y\na,0,0,0\na,10,5,0\nb,0,9,0\nb,10,15,0\n")
    place = {"trace": "two.csv", "each": "id", "time_column": "t", "x": "x", "y": "y"}
    world = {"rate": 2, "devices": {"car": {"local": {"position": place}}}}
    (case,) = toof.compare(world, policies=["random"], seeds=1, out="c", show=["lost_rate"])["policies"].values()
    last = pd.read_csv("c/curves.csv").iloc[-1]
    assert (last.task, last.lost) == (40, case["lost"])


def test_a_sweep_of_the_duration_lifts_the_default_of_tasks_and_its_curves_add_up():
    world = {"helpers": 3, "rate": 200, "uplink": "free", "workload": {"arrivals": "poisson", "complexity": 100}}
    result = toof.compare(
        world, policies=["random"], seeds=4, sweep={"duration_s": [1, 11]}, out="c", show=["lost_rate"]
    )
    short, long = result["policies"].values()
    assert (short["tasks"], long["tasks"]) == pytest.approx((200, 2200), rel=0.1)
    runs = pd.read_csv("c/runs.csv").groupby("duration_s").tasks
    assert runs.min()[1] <= 200 < runs.max()[1]  # So their bins differ in width.
    last = pd.read_csv("c/curves.csv").groupby("duration_s").last()
    assert (last.task.tolist(), last.scored.tolist()) == (runs.max().tolist(), runs.mean().tolist())
    assert last.average_regret.tolist() == pytest.approx([short["mean_regret"], long["mean_regret"]])


def test_new_columns_of_the_csv_files_come_after_those_of_version_0_3():
    world = {"rate": 2, "devices": {"a": {}, "b": {}}}
    toof.compare(world, policies=["random"], seeds=1, tasks=5, sweep={"helpers": [2]}, out="c", show=["lost_rate"])
    for line in (ROOT / "tests/data/release-0.3.0/csv-headers.txt").read_text().splitlines():
        name, header = line.split()
        assert Path("c", name).read_text().startswith(header + ",")
