"""Summaries and node tables for a terminal."""

import json
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

from rich.console import Console, Group, RenderableType
from rich.table import Table
from rich.text import Text

from toof.progress import duration
from toof_shared.model.latency import MEAN_PARTS
from toof_shared.scenario.fields import LOCAL

_GROUPS_SHOWN = 20
_STATE_STYLES = {"online": "green", "full": "yellow", "out of range": "dim"}


def console() -> Console:
    """Markup is off: names and reasons come from scenarios and nodes, and stay text."""
    return Console(markup=False, highlight=False, emoji=False)


def show(view: RenderableType, width: int | None = None) -> None:
    """Prints without the padding that Rich leaves at the end of a table's lines."""
    screen = console()
    screen.width = width or screen.width
    with screen.capture() as captured:
        screen.print(view)
    print("\n".join(line.rstrip() for line in captured.get().splitlines()))


def print_json(data: Any) -> None:
    print(json.dumps(data, indent=2))


def figure(value: float | None, form: str) -> str:
    return "unknown" if value is None else format(value, form)


def milliseconds(seconds: float | None) -> str:
    if seconds is None:
        return "unknown"
    return f"{1000 * seconds:,.0f} ms" if seconds >= 0.01 else f"{1000 * seconds:.1f} ms"


def millijoules(joules: float | None) -> str:
    if joules is None:
        return "unknown"
    return f"{1000 * joules:,.0f} mJ" if joules >= 0.1 else f"{1000 * joules:.2f} mJ"


def counts(by_name: dict[str, int]) -> str:
    return ", ".join(f"{count:,} {name}" for name, count in by_name.items())


def plain(text: object) -> str:
    return "".join(character if character.isprintable() else "?" for character in str(text))


def print_summary(summary: dict[str, Any], as_json: bool, own_measures: Sequence[str] = ()) -> None:
    if as_json:
        print_json(summary)
        return
    table = _facts(summary)
    for name in own_measures:
        table.add_row(name, f"mean {figure(summary[f'mean_{name}'], '.4g')}")
    top = sorted(summary["share"].items(), key=lambda item: -item[1])[:10]
    table.add_row("share", ", ".join(f"{node} {share:.0%}" for node, share in top))
    show(Group(table, *_groups(summary)))


def print_comparison(plan: dict[str, Any], summary: dict[str, Any], as_json: bool) -> None:
    from toof.experiments import table
    from toof.experiments.layout import Layout

    if as_json:
        print_json(summary)
        return
    layout = Layout(plan, summary)
    for shown in filter(None, [table.main_table(layout), table.group_table(layout)]):
        for section in shown.sections:
            grid = _grid(shown.header, texts=shown.header[:1])
            for row in section.rows:
                grid.add_row(*map(plain, row))
            title = [Text(plain(section.title), "italic")] if section.title else []
            show(Group(*title, grid, ""), width=1000)  # A figure is never cut.
    show(Text(table.LEGEND, "dim"))


def print_fleet(nodes: dict[str, dict[str, Any]]) -> None:
    """An id is never cut short, however narrow the terminal."""
    name_width = max(map(len, nodes))
    print(f"{'node':<{name_width}}  {'rows':>7}  {'from_s':>9}  {'to_s':>9}  id")
    for name, node in nodes.items():
        from_s, to_s = ("-" if node[key] is None else f"{node[key]:.9g}" for key in ("from_s", "to_s"))
        print(plain(f"{name:<{name_width}}  {node['rows']:>7}  {from_s:>9}  {to_s:>9}  {node['id']}"))


def state_view(state: dict[str, Any]) -> Group:
    facts = _facts(state)
    asked = f" of {state['rate_asked']:g} asked" if state["rate_asked"] else ""
    facts.add_row(
        "now", f"{state['state']}, {state['rate_held']:.1f} tasks a second{asked}, backlog {state['backlog']}"
    )
    if state["dropped"]:
        facts.add_row("dropped", plain(counts(state["dropped"])))
    for text in state.get("warnings", {}).values():
        facts.add_row("warning", plain(text))
    headings = "node", "state", "queue", "load", "GHz", "CQI", "tasks", "share now", "injected"
    nodes = _grid(headings, texts=("node", "state", "injected"))
    for name, node in state["nodes"].items():
        nodes.add_row(
            name,
            Text(node["state"], _STATE_STYLES.get(node["state"], "red")),
            str(node["queue_length"]),
            f"{node['load']:.2f}",
            f"{node['cpu_ghz']:.2f}",
            "–" if node.get("cqi_by_distance") else str(node["cqi"]),
            f"{node['offloaded']:,}",
            f"{state['recent']['share'].get(name, 0):.0%}",
            "; ".join(_injected(state["injections"], name)),
        )
    return Group(facts, *_groups(state), "", nodes)


def _injected(injections: list[dict[str, Any]], node: str) -> Iterator[str]:
    """The injections on this node. Injections on some devices' queues are listed under `local`."""
    for injection in injections:
        devices = injection.get("devices")
        if devices and node == LOCAL:
            yield f"{injection['node'] if devices == 1 else f'{devices:,} devices'}: {injection['text']}"
        elif injection["node"] == node:
            yield injection["text"]


def _grid(headings: Sequence[str], *, texts: Sequence[str]) -> Table:
    """The columns other than `texts` hold numbers."""
    grid = Table(box=None, header_style="bold", pad_edge=False)
    for name in headings:
        grid.add_column(name, justify="left" if name in texts else "right")
    return grid


def _groups(summary: dict[str, Any]) -> list[RenderableType]:
    """An empty line and a table of the groups, if there are several groups."""
    groups = summary.get("devices", {})
    if len(groups) < 2:
        return []
    grid = _grid(
        ("group", "devices", "policy", "tasks", "mean", "p95", "on time", "lost", "radio"), texts=("group", "policy")
    )
    for name, own in islice(groups.items(), _GROUPS_SHOWN):
        latencies = [milliseconds(own[key]) for key in ("mean_latency_s", "latency_p95_s")]
        shares = ["" if own[key] is None else f"{own[key]:.1%}" for key in ("on_time_rate", "lost_rate", "radio_busy")]
        policy = plain((own["policy"] or summary["policy"]).rpartition("/")[2])
        grid.add_row(name, f"{own['count']:,}", policy, f"{own['tasks']:,}", *latencies, *shares)
    return ["", grid, "and more, which --json gives"] if len(groups) > _GROUPS_SHOWN else ["", grid]


def _facts(s: dict[str, Any]) -> Table:
    table = Table.grid(padding=(0, 2))
    table.add_column(style="bold")
    if "scenario" in s:
        flaw = ", not reproducible" if s["clock"] == "lockstep" and not s["reproducible"] else ""
        table.add_row(
            "run", plain(f"{s['scenario']}, seed {s['seed']}, policy {s['policy']}, {s['clock']} clock{flaw}")
        )
    outcomes = f" ({counts(s['outcomes'])})" if s["outcomes"] else ""
    warmup = f", without the {s['warmup_tasks']:,} of the warm-up" if s.get("warmup_tasks") else ""
    devices = s.get("device_count") or sum(group["count"] for group in s.get("devices", {}).values())
    if devices > 1:
        table.add_row("devices", f"{devices:,}")
    table.add_row("tasks", f"{s['tasks']:,}{outcomes}{warmup}")
    if s.get("span_s"):
        done = f"; {s['throughput']:,.4g} tasks done a second while tasks arrived" if s.get("throughput") else ""
        table.add_row("time", f"{duration(s['span_s'])} in all{done}")
    if s.get("lost_by_cause"):
        table.add_row("lost", plain(counts(s["lost_by_cause"])))
    if (s.get("own_lost_rate") or 0) >= 0.0005:
        table.add_row("background", f"{s['own_lost_rate']:.1%} of the background tasks found their node full")
    bounds = ""
    if s["scored"]:
        bounds = f" (a random choice would expect {s['random_happy_rate']:.1%}, the best {s['optimal_happy_rate']:.1%})"

    def over(count: int) -> str:
        return f", over {count:,} of the {s['tasks']:,} tasks" if 0 < count < s["tasks"] else ""

    latency = f"mean {milliseconds(s['mean_latency_s'])}, p50 {milliseconds(s['latency_p50_s'])}"
    if s["happy_rate"] is not None or s["scored"]:
        table.add_row("happy", figure(s["happy_rate"], ".1%") + over(s.get("bits", 0)) + bounds)
        table.add_row("regret", figure(s["mean_regret"], ".3f") + " a task" * bool(s["scored"]) + over(s["scored"]))
    table.add_row("latency", f"{latency}, p95 {milliseconds(s['latency_p95_s'])}{over(s['outcomes'].get('done', 0))}")
    if parts := [f"{milliseconds(s[key])} {words}" for key, words in MEAN_PARTS.items() if s.get(key)]:
        table.add_row("of which", ", ".join(parts))
    if s.get("radio_busy") is not None:
        whose = ", as a mean over devices" if devices > 1 else ""
        table.add_row("radio", f"busy {s['radio_busy']:.1%} of the time{whose}")
    if s.get("on_time_rate") is not None:
        table.add_row("on time", f"{s['on_time_rate']:.1%}, counting lost tasks as late")
    if s.get("mean_device_energy_j") is not None:
        energy = f"{millijoules(s['mean_device_energy_j'])} a task on the device"
        if s.get("shows_energy"):  # The default `kappa` suits a phone, so the total means little unless it is set.
            energy += f", and {millijoules(s['mean_energy_j'])} in all{over(s['metered'])}"
        table.add_row("energy", f"{energy} (modelled)")
    if s.get("clock") == "real":
        table.add_row("staleness", f"{milliseconds(s['mean_staleness_s'])}: the mean age of the status decided on")
    return table
