"""A Compose project of the tests' own, which is removed afterwards."""

import json
import os
import re
import secrets
import shutil
import subprocess
from functools import cache

import psutil
import pytest

from rig import ROOT, Monitored
from toof_shared.runtime.ports import free_port


def base_image():
    return os.environ.get("TOOF_BASE_IMAGE") or re.search("BASE_IMAGE=(.*)", (ROOT / "Dockerfile").read_text())[1]


@cache
def what_docker_lacks():
    """Why the project's images cannot be built here, if they cannot."""
    if not shutil.which("docker"):
        return "Docker is not installed"
    for command, reason in (("info", "no Docker engine answers"), ("compose version", "Compose is not installed")):
        if not succeeds(*command.split()):
            return reason
    base = base_image()
    if not (succeeds("image", "inspect", base) or succeeds("pull", base)):
        return f"the base image {base} is not here and cannot be pulled; set TOOF_BASE_IMAGE to one that is"
    return ""


def succeeds(*arguments):
    try:
        return not subprocess.run(["docker", *arguments], capture_output=True, timeout=300).returncode
    except subprocess.TimeoutExpired:
        return False


def need_docker():
    if reason := what_docker_lacks():
        pytest.skip(reason)


def need_in_images(package):
    if not succeeds("run", "--rm", base_image(), "python", "-m", "pip", "download", "--dest", "/tmp", package):
        pytest.skip(f"pip in the base image {base_image()} cannot find {package}")


def docker(*arguments, **options):
    done = subprocess.run(["docker", *map(str, arguments)], capture_output=True, text=True, timeout=600, **options)
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    return done.stdout


class Compose(Monitored):
    def __init__(self, **settings):
        need_docker()
        super().__init__(free_port())
        self.project = f"toof-test-{secrets.token_hex(3)}"
        self.env = {**os.environ, "COMPOSE_PROJECT_NAME": self.project, "TOOF_PORT": str(self.port), **settings}

    def __call__(self, *arguments):
        return docker("compose", *arguments, env=self.env, cwd=ROOT)

    def __enter__(self):
        try:
            self("up", "--detach", "--wait")
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        print(self("logs", "--tail", "20"))
        self("down", "--volumes", "--remove-orphans", "--timeout", "2")
        # The layers stay, so that the next run builds in seconds.
        images = [f"{self.project}-{stage}" for stage in ("node", "broker")]
        subprocess.run(["docker", "rmi", "--no-prune", *images], capture_output=True)
        self.http.close()

    def process_of(self, service):
        """`docker kill` would count as a wish to keep it down, so a crash is played on the process itself."""
        if not (pid := self.inspect(service)[0]["State"]["Pid"]):
            return None
        try:
            process = psutil.Process(pid)
            return process if any(part.endswith("/opt/toof/bin/toof") for part in process.cmdline()) else None
        except psutil.Error:
            return None

    def inspect(self, *services):
        return json.loads(docker("inspect", *self("ps", "--all", "--quiet", *services).split()))
