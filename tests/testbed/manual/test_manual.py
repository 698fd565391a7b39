"""The manual says what the product does."""

import re
import shlex
from pathlib import Path

import pytest

from rig import ROOT, toof

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    """Each with the words that lead up to it, and its language."""
    return re.findall(r"(.*?)^```(\w+)\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


def run(command):
    """As typed, but for the port."""
    program, *arguments = shlex.split(command, comments=True)
    assert program == "toof"
    if arguments[0] == "up":
        arguments += ["--port", 0]
    done = toof(*arguments)
    return done.stdout + done.stderr


def expect_lines(shown, printed):
    """A page may cut a line short."""
    for line in shown:
        assert " ".join(line.split()) in " ".join(printed.split()), printed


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


@pytest.mark.long
def test_the_tutorial():
    printed = []
    for words, language, text in blocks(ROOT / "docs/tutorial.md"):
        if language == "sh":
            printed += map(run, text.replace("\\\n", "").splitlines())
        elif language == "text":
            expect_lines(text.splitlines(), printed[-1])
        else:
            Path(re.findall(r"Save this\s+as `(.*?)`", words)[-1]).write_text(text)
    *_, live, study = printed
    assert "warning" not in study
    assert all(Path("study", name).exists() for name in ("sweep-devices-mean_cost.png", "latency-cdf.pdf", "table.tex"))
    assert "TwoOrHome, real clock" in live


@pytest.mark.long
def test_the_readmes_comparisons():
    for _, language, text in blocks(ROOT / "README.md"):
        if language == "python":
            Path("mine.py").write_text(text)
        elif language == "console":
            command, *shown = text.splitlines()
            expect_lines(shown, run(command.removeprefix("$ ")))
