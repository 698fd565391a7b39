"""The manual's links lead somewhere, and its tables list what the code has."""

import dataclasses
import re

import pytest
import typer

import toof
from rig import ROOT
from toof import scenarios
from toof.cli import app
from toof_shared.model.measures import MEASURES
from toof_shared.scenario.features import Features
from toof_shared.scenario.group_spec import GroupSpec
from toof_shared.scenario.injection import Event, RateEvent
from toof_shared.scenario.node_spec import NodeSpec
from toof_shared.scenario.position_specs import Fleet, Route
from toof_shared.scenario.scenario import Scenario
from toof_shared.scenario.service_spec import ServiceSpec
from toof_shared.scenario.trace_specs import ArrivalTrace, Trace
from toof_shared.scenario.workload_spec import Workload
from toof_task.policies.loading.building import BUILT_IN, OPTIMAL

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def anchors(page):
    titles = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", title).lower().replace(" ", "-") for title in titles}


def test_every_link_leads_somewhere():
    links = [(page, link) for page in PAGES for link in re.findall(r"\]\((?!http)(\S+?)\)", page.read_text("utf-8"))]
    assert len(links) > 100
    for page, link in links:
        file, _, anchor = link.partition("#")
        target = page.parent / file if file else page
        assert target.exists() and (not anchor or anchor in anchors(target)), f"{page.name}: {link}"


def rows(page, heading, table=0):
    """The cells of one table under that heading, without the table's header."""
    text = (ROOT / "docs/reference" / page).read_text("utf-8").partition(f"# {heading}\n")[2]
    lines = re.findall(r"(?:^\|.*\n)+", text, re.MULTILINE)[table].splitlines()
    return [line.split("|")[1:-1] for line in lines[2:]]


def names_in(cell):
    return re.findall(r"`(.*?)`", cell)


def listed(page, heading, table=0):
    return sorted(name for first, *_ in rows(page, heading, table) for name in names_in(first))


@pytest.mark.parametrize(
    ("page", "heading", "models"),
    [
        ("scenarios.md", "Top-level keys", [Scenario]),
        ("scenarios.md", "Workload keys", [Workload]),
        ("scenarios.md", "Node keys", [NodeSpec]),
        ("scenarios.md", "Group keys", [GroupSpec]),
        ("scenarios.md", "Features", [Features]),
        ("scenarios.md", "Injections and events", [Event, RateEvent]),
        ("traces.md", "Keys", [Trace, ArrivalTrace, Route, Fleet]),
        ("real-work.md", "Services", [ServiceSpec]),
    ],
)
def test_every_scenario_key_is_listed_once(page, heading, models):
    keys = {field.alias or name for model in models for name, field in model.model_fields.items()}
    assert listed(page, heading) == sorted(keys)


def test_every_command_is_listed_with_its_options():
    options = {
        name: {each.opts[0] for each in command.params if each.opts[0].startswith("--") and not each.hidden}
        for name, command in typer.main.get_command(app).commands.items()
    }
    table = rows("commands.md", "Commands")
    assert {names_in(command)[0]: set(names_in(flags)) for command, _, flags in table} == options


@pytest.mark.parametrize(
    ("page", "heading", "names"),
    [
        ("measures.md", "Measures", MEASURES),
        ("commands.md", "Python", toof.__all__),
        ("policies.md", "Built-in policies", [*BUILT_IN, OPTIMAL]),
        ("scenarios.md", "Built-in scenarios", scenarios.BUILT_IN),
    ],
)
def test_every_name_is_listed_once(page, heading, names):
    assert listed(page, heading) == sorted(names)


def test_all_that_a_policy_is_told_is_listed():
    def attributes(kind):
        names = {*dir(kind), *(field.name for field in dataclasses.fields(kind))}
        return sorted(name for name in names if not name.startswith("_"))

    context, arrays, outcome = (listed("policies.md", "Context and outcome", table) for table in range(3))
    assert sorted(context + arrays) == attributes(toof.Context)
    assert outcome == attributes(toof.Outcome)
