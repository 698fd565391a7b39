"""A draw follows from its index alone, and a signal's value from the time alone."""

from pathlib import Path
from random import Random

import pytest

from toof_shared.model.draws import Draws, SparseDraws, derive_seed
from toof_shared.model.signals import make_signal
from toof_shared.scenario.signal_specs import Uniform
from toof_shared.scenario.trace_specs import Trace


def test_sparse_draws_are_those_of_pythons_generator():
    generator = Random(derive_seed(3, "a", "bits") << 64 | 2)
    sparse, dense = SparseDraws(3, "a", "bits"), Draws(3, "a", "bits")
    assert [sparse.at(index) for index in range(1024, 1536)] == [generator.random() for _ in range(512)]
    indexes = Random(0).choices(range(10**4), k=100)
    assert list(map(sparse.at, indexes)) == list(map(dense.at, indexes))


@pytest.mark.parametrize(("early_s", "is_new"), [(3e-6, False), (1.5e-6, False), (0.5e-6, True), (0, True)])
@pytest.mark.parametrize("kind", ["drawn", "traced"])
def test_a_value_near_a_change_does_not_depend_on_earlier_readings(kind, early_s, is_new):
    Path("load.csv").write_text("t,v\n" + "".join(f"{second},{second}\n" for second in range(9)))
    spec = Uniform(uniform=(0, 1)) if kind == "drawn" else Trace(trace="load.csv", column="v", time_column="t")

    def last_of(*times_s):
        signal = make_signal(spec, 0, "a", "load", slot_s=1, start_s=0)
        return [signal.at(time_s) for time_s in times_s][-1]

    assert last_of(5 - early_s) == last_of(4.5, 5 - early_s) == last_of(5.5 if is_new else 4.5)
