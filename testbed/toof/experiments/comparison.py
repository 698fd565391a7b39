"""Runs every policy on the same random draws."""

import hashlib
import json
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import closing
from functools import cache
from pathlib import Path
from typing import Any

from toof import scenarios
from toof.experiments import DEFAULT_SEEDS, pools
from toof.experiments.depends import digest_of, toof_digest
from toof.experiments.intervals import summarise
from toof.experiments.plan import fingerprint, make_cases
from toof.experiments.results import Results
from toof.given_policy import GivenPolicy, take_policy
from toof.simulator import DEFAULT_TASKS
from toof_shared.errors import InputError, warn
from toof_shared.model import cautions
from toof_task.policies import OPTIMAL, PolicyLike

DEFAULT_POLICIES = ("toof", "adaptive", "greedy", "round-robin", OPTIMAL)


class Comparison:
    """Making one checks it; `run` does the work."""

    def __init__(
        self,
        source: scenarios.Source,
        policies: Sequence[PolicyLike] | str | None,
        seeds: int,
        overrides: Mapping[str, Any],
        sweep: Mapping[str, Any],
    ) -> None:
        if not isinstance(seeds := scenarios.plain(seeds), int) or not 1 <= seeds <= 100_000:
            raise InputError(f"seeds: expected how many, from 1 to 100000, got {seeds!r:.60}")
        source, own = take_policy(source, None)
        base = scenarios.load(source, overrides)
        base = base.model_copy(update={"tasks": base.tasks or DEFAULT_TASKS})
        if policies is None:
            first = own if own and own.source is not None else GivenPolicy.of(base.policy.name)
            usual = [name for name in DEFAULT_POLICIES if name != OPTIMAL or base.has_true_weights()]
            given = [first, *map(GivenPolicy.of, usual)]
        else:
            given = _listed(policies)
        self._cases = make_cases(base, given, sweep)
        self._seeds = range(base.seed, base.seed + seeds)
        source_now = toof_digest()
        self._fingerprints = [fingerprint(case.scenario, case.objects, source_now) for case in self._cases]
        cases = {
            case.label: {"policy": case.policy, "set": case.settings, "fingerprint": key}
            for case, key in zip(self._cases, self._fingerprints, strict=True)
        }
        doubts = {key: text for case in self._cases for key, text in cautions.before_run(case.scenario).items()}
        warn(*doubts.values())
        plan = {"scenario": base.resolved(), "seeds": seeds, "cases": cases, "warnings": doubts}
        self._plan: dict[str, Any] = json.loads(json.dumps(plan))

    def default_folder(self) -> Path:
        """The same for the same work, so that repeating a command resumes it."""
        return Path("runs", f"compare-{hashlib.sha256(json.dumps(self._plan).encode()).hexdigest()[:10]}")

    def run(
        self,
        out: Path | None,
        *,
        scheduler: str | None,
        jobs: int | None,
        fresh: bool,
        progress: Callable[[int, int], None] = lambda done, total: None,
    ) -> dict[str, Any]:
        """Does the runs that `out` does not hold, or no longer vouches for, and writes the report there."""
        cores = pools.count_jobs(scenarios.plain(jobs))
        cases = {
            key: (c.scenario.resolved(), c.objects) for key, c in zip(self._fingerprints, self._cases, strict=True)
        }
        wanted = {(key, seed): (*case, seed, key) for seed in self._seeds for key, case in cases.items()}
        with closing(Results(out, self._plan)) as results:
            stored, now = results.stored(wanted), cache(digest_of)
            current = {
                run
                for run, depends in stored.items()
                if depends and not fresh and all(now(name) == digest for name, digest in depends.items())
            }
            results.discard(stored.keys() - current)
            if out:
                why = "; --fresh runs them all again" if current else ""
                print(f"Reused {len(current)} of {len(wanted)} runs{why}.", file=sys.stderr)
            progress(len(current), len(wanted))
            if runs := {run: arguments for run, arguments in wanted.items() if run not in current}:
                finishing = pools.on_dask(runs, scheduler) if scheduler else pools.on_this_machine(runs, cores)
                with closing(finishing):
                    for done, (run, result) in enumerate(finishing, len(current) + 1):
                        results.add(*run, result)
                        progress(done, len(wanted))
            plan, finished = results.read()
        if out:
            from toof.experiments.report import report_comparison

            report_comparison(out, plan, finished)
        summary = summarise(plan, finished)
        warn(*(text for key, text in summary["warnings"].items() if key not in plan["warnings"]))
        return summary


def _listed(policies: Sequence[PolicyLike] | str) -> list[GivenPolicy]:
    if isinstance(policies, str):
        policies = [name.strip() for name in policies.split(",") if name.strip()]
    elif isinstance(policies, Mapping) or not isinstance(policies, Iterable) or hasattr(policies, "choose"):
        policies = [policies]
    if not (given := [GivenPolicy.of(policy) for policy in policies]):
        raise InputError("policies: expected at least one")
    return given


def compare(
    scenario: scenarios.Source = "demo",
    *,
    policies: Sequence[PolicyLike] | None = None,
    seeds: int = DEFAULT_SEEDS,
    tasks: int | None = None,
    seed: int | None = None,
    sweep: Mapping[str, Iterable[Any]] | None = None,
    out: str | Path | None = None,
    scheduler: str | None = None,
    jobs: int | None = None,
    fresh: bool = False,
) -> dict[str, Any]:
    """Simulates each policy on `seeds` seeds from `seed` on, and returns {"policies": {label: summary}}.

    A policy is a name, a dict of `name` and options, a class, or an instance, of which each run gets a copy. `sweep`
    maps dotted scenario keys to their values. Files are written only if `out` names a folder, and the runs that it
    holds are reused unless something behind them has changed or `fresh` is set. The work runs on `jobs` cores, by
    default all, or on the Dask cluster at `scheduler`.
    """
    comparison = Comparison(scenario, policies, seeds, {"tasks": tasks, "seed": seed}, sweep or {})
    return comparison.run(None if out is None else Path(out), scheduler=scheduler, jobs=jobs, fresh=fresh)
