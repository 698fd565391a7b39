"""The guides' commands run as they are typed, and print what the guides show.

Blocks that need Docker, pip or another machine are left to the tests of deployment.
"""

import os
import re
import shutil
import signal
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from pathlib import Path

import httpx
import pytest

from rig import ROOT, running, wait_for
from toof_shared.runtime.ports import free_port

NOT_RUN_HERE = re.compile(r"^(docker|pip) ", re.MULTILINE)
RUNS_UNTIL_STOPPED = re.compile(r"toof (up(?! study\.yaml)|view)\b")


def blocks(page):
    """Each with the words that lead up to it, and its language."""
    return re.findall(r"(.*?)^```(\w+)\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


def commands(language, text):
    """Each with the lines that it is shown to print."""
    text = text.replace("\\\n", "")
    entries = text.splitlines() if language == "sh" else re.split(r"^\$ ", text, flags=re.MULTILINE)[1:]
    return [(command, shown) for command, *shown in map(str.splitlines, entries)]


def run(*command):
    done = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, timeout=600)
    assert done.returncode == 0, done.stdout
    return done.stdout


@contextmanager
def in_another_terminal(command):
    """Gives what the command has printed once its page is up."""
    log = Path("terminal.log")
    with log.open("w") as file, running("bash", "-c", f"exec {command}", stdout=file, stderr=file) as process:
        url = wait_for(lambda: re.search(r"(http://\S+)\n", log.read_text()))[1]
        state = "running" if command.startswith("toof up") else "recorded"
        wait_for(lambda: httpx.get(f"{url}/api/state").json().get("state") == state)
        yield log.read_text()
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 0, log.read_text()


def follow(page, monkeypatch):
    """Does what the page says, and returns all that its commands printed."""
    port, outputs = free_port(), []
    monkeypatch.setenv("TOOF_PORT", str(port))
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    shutil.copytree(ROOT / "examples", "examples")
    with ExitStack() as terminal:
        for words, language, text in blocks(page):
            text = text.replace("8080", str(port))
            if file := re.search(r"Save this\s+as `(.*?)`:\s*$", words):
                Path(file[1]).write_text(text)
            elif language == "python":
                outputs.append(run(sys.executable, "-c", text))
            elif language in ("sh", "console") and not NOT_RUN_HERE.search(text):
                for command, shown in commands(language, text):
                    if RUNS_UNTIL_STOPPED.match(command):
                        terminal.close()
                        outputs.append(terminal.enter_context(in_another_terminal(command)))
                    else:
                        outputs.append(run("bash", "-c", command))
                    for line in shown:  # A page may leave lines out, or cut them short.
                        assert " ".join(line.split()) in " ".join(outputs[-1].split()), outputs[-1]
    return outputs


@pytest.mark.long
@pytest.mark.timeout(900)
@pytest.mark.parametrize(
    ("guide", "printed"),
    [
        ("getting-started", "The run is at"),
        ("injection", '"helper-3"'),
        ("traces", "East Bridge"),
        ("own-work", "b'SOME BYTES'"),
        ("rl", "0.9"),
    ],
)
def test_a_guide(guide, printed, monkeypatch):
    assert printed in "".join(follow(ROOT / f"docs/guides/{guide}.md", monkeypatch))


@pytest.mark.long
@pytest.mark.timeout(900)
def test_the_tutorial(monkeypatch):
    *_, live, study, _ = follow(ROOT / "docs/guides/tutorial.md", monkeypatch)
    assert "TwoOrLocal, real clock" in live
    assert "warning" not in study
    assert all(Path("study", name).exists() for name in ("sweep-devices-mean_cost.png", "latency-cdf.pdf", "table.tex"))


@pytest.mark.long
def test_the_readmes_comparison(monkeypatch):
    (table,) = follow(ROOT / "README.md", monkeypatch)
    assert "Report:" in table


def test_the_readmes_loop_is_that_of_the_guide():
    (loop,) = (text for _, _, text in blocks(ROOT / "README.md") if "toof calibrate" in text)
    guide = blocks(ROOT / "docs/guides/services.md")
    typed = [command for _, language, text in guide for command, _ in commands(language, text)]
    assert [line for line in loop.splitlines() if line and not line.startswith("#")] == typed
