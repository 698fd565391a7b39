"""Generated tasks that carry the files of a folder."""

import os
from collections import Counter
from pathlib import Path

import pytest

import toof
from rig.calm_world import CalmWorld
from rig.simulations import column, edge
from toof import scenarios
from toof_helper.model.server import Server
from toof_shared.limits import MAX_PAYLOAD_BYTES
from toof_shared.protocol.messages import Offer
from toof_shared.scenario.trace_specs import unchecked_files

pytestmark = pytest.mark.filterwarnings("ignore::toof_shared.errors.ToofWarning")

FILES = {"a.jpg": b"a" * 500, "b.jpg": b"b" * 1500, "more/c.jpg": b"c" * 1000}
WORLD = edge(8, rate=10, workload={"payloads": "photos/", "arrivals": "poisson"})


def write(files):
    for name, content in files.items():
        Path("photos", name).parent.mkdir(parents=True, exist_ok=True)
        Path("photos", name).write_bytes(content)


def test_a_task_has_the_size_of_a_file_that_the_seed_draws():
    write(FILES | {".DS_Store": b"x", ".git/config": b"x"})
    for out, seed in (("run", 0), ("again", 0), ("other", 1)):
        toof.simulate(WORLD, tasks=600, seed=seed, out=out)
    sizes = column("run", "size_kb").tolist()
    assert Counter(sizes) == pytest.approx({0.5: 200, 1: 200, 1.5: 200}, abs=45)
    assert column("again", "size_kb").tolist() == sizes != column("other", "size_kb").tolist()


def test_a_live_run_sends_those_files_at_the_simulators_times():
    write(FILES)
    sent = {}

    class Watched(CalmWorld):
        def send(self, sender, messages):
            sent.update({each.task: each.payload for each in messages if isinstance(each, Offer)})
            super().send(sender, messages)

    world = Watched(**WORLD, tasks=20, helpers=0, clock="real", defaults={})
    world.summary()
    toof.simulate(WORLD, tasks=20, out="run")
    by_size = {len(content) / 1000: content for content in FILES.values()}
    assert list(sent.values()) == [by_size[size] for size in column("run", "size_kb")]
    times_s = [time_s for (time_s,) in world.record.db.execute("SELECT time_s FROM arrivals")]
    assert times_s == pytest.approx(column("run", "time_s"), abs=1e-6)


def test_a_groups_own_size_replaces_the_files():
    write(FILES)
    toof.simulate(WORLD | {"devices": {"camera": {}, "sensor": {"workload": {"size_kb": 7}}}}, tasks=60, out="run")
    rows = toof.read_tasks("run")
    assert {*zip(rows["device"], rows["size_kb"], strict=True)} == {
        ("sensor", 7),
        *(("camera", kb) for kb in (0.5, 1, 1.5)),
    }


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: None, "photos: there is no such folder"),
        (lambda: Path("photos").touch(), "photos: expected a folder"),
        (lambda: write({".hidden": b"x"}), "photos: the folder has no files"),
        (lambda: write(FILES | {"huge.jpg": bytes(MAX_PAYLOAD_BYTES + 1)}), "huge.jpg: it has 4,194,305 bytes"),
        (lambda: write(FILES) or os.mkfifo("photos/pipe"), "pipe: not a file that can be read"),
        (lambda: write(FILES) or os.symlink("gone", "photos/link"), "link: not a file that can be read"),
    ],
)
def test_a_folder_that_cannot_be_sent_is_refused_before_the_run(make, message):
    make()
    with pytest.raises(toof.InputError, match=f"workload.payloads: .*{message}"):
        toof.simulate(WORLD, out="run")
    assert not Path("run").exists()


def test_a_helper_needs_no_copy_of_the_folder():
    with unchecked_files():
        server = Server(scenarios.load(edge(8, {"load": 0.5}, workload={"payloads": "elsewhere/"})), "edge")
    server.advance(10)
    assert server.queue.background_counts[0] > 10


def test_a_comparison_is_run_again_when_the_files_change():
    write(FILES)
    options = {"policies": "random", "seeds": 2, "tasks": 20, "jobs": 1, "out": "study"}
    toof.compare(WORLD, **options)
    write(dict.fromkeys(FILES, bytes(8000)))
    assert toof.compare(WORLD, **options)["policies"]["random"]["mean_transfer_s"] == pytest.approx(0.008)
