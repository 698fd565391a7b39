"""Runs every policy on the same random draws."""

import hashlib
import json
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import as_completed
from contextlib import closing
from pathlib import Path
from typing import Any

from toof import scenarios
from toof.experiments import DEFAULT_SEEDS, workers
from toof.experiments.intervals import summarise
from toof.experiments.plan import fingerprint, make_cases
from toof.experiments.results import Results
from toof.simulator import DEFAULT_TASKS
from toof_shared.errors import InputError

DEFAULT_POLICIES = ("toof", "adaptive", "greedy", "round-robin", "optimal")


class Comparison:
    def __init__(
        self,
        source: scenarios.Source,
        policies: Sequence[str] | str | None,
        seeds: int,
        overrides: Mapping[str, Any],
        sweep: Mapping[str, Sequence[Any]],
    ) -> None:
        if not isinstance(seeds, int) or not 1 <= seeds <= 100_000:
            raise InputError(f"seeds: expected how many, from 1 to 100000, got {seeds!r:.60}")
        base = scenarios.load(source, overrides)
        base = base.model_copy(update={"tasks": base.tasks or DEFAULT_TASKS})
        if isinstance(policies, str):
            policies = [name.strip() for name in policies.split(",") if name.strip()]
        usual = [name for name in DEFAULT_POLICIES if name != "optimal" or base.has_true_weights()]
        names = list(dict.fromkeys([base.policy.name, *usual] if policies is None else policies))
        if not names:
            raise InputError("policies: expected at least one")
        self._cases = make_cases(base, names, sweep)
        self._seeds = range(base.seed, base.seed + seeds)
        cases = {
            c.label: {"policy": c.policy, "set": c.settings, "fingerprint": fingerprint(c.scenario)}
            for c in self._cases
        }
        self._plan: dict[str, Any] = json.loads(
            json.dumps({"scenario": base.resolved(), "seeds": seeds, "cases": cases})
        )

    def default_folder(self) -> Path:
        """The same for the same work, so that repeating a command resumes it."""
        return Path("runs", f"compare-{hashlib.sha256(json.dumps(self._plan).encode()).hexdigest()[:10]}")

    def run(
        self,
        out: Path | None,
        scheduler: str | None,
        jobs: int | None,
        progress: Callable[[int, int], None] = lambda done, total: None,
    ) -> dict[str, Any]:
        work = {self._plan["cases"][case.label]["fingerprint"]: case.scenario.resolved() for case in self._cases}
        total = len(work) * len(self._seeds)
        executor = workers.on_dask(scheduler) if scheduler else workers.on_this_machine(jobs)
        with executor as pool, closing(Results(out, self._plan)) as results:
            finished = results.finished()
            waiting = {
                pool.submit(workers.run_one, work[key], seed, key): (key, seed)
                for seed in self._seeds
                for key in work
                if (key, seed) not in finished
            }
            progress(total - len(waiting), total)
            for future in as_completed(waiting):
                results.add(*waiting.pop(future), future.result())
                progress(total - len(waiting), total)
            plan, runs = results.read()
        if out:
            from toof.experiments.report import report_comparison

            report_comparison(out, plan, runs)
        return summarise(plan, runs)


def compare(
    scenario: scenarios.Source = "demo",
    *,
    policies: Sequence[str] | None = None,
    seeds: int = DEFAULT_SEEDS,
    tasks: int | None = None,
    seed: int | None = None,
    sweep: Mapping[str, Sequence[Any]] | None = None,
    out: str | Path | None = None,
    scheduler: str | None = None,
    jobs: int | None = None,
) -> dict[str, Any]:
    """Simulates each policy on `seeds` seeds from `seed` on, and returns {"policies": {name: summary}}.

    `sweep` maps dotted scenario keys to lists of values. Files are written only if `out` names a folder for them.
    The work runs on `jobs` cores, by default all, or on the Dask cluster at `scheduler`.
    """
    comparison = Comparison(scenario, policies, seeds, {"tasks": tasks, "seed": seed}, sweep or {})
    return comparison.run(None if out is None else Path(out), scheduler, jobs)
