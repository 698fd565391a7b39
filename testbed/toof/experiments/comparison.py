"""Runs every policy on the same random draws."""

import hashlib
import json
import sys
from collections.abc import Iterable, Mapping, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

from toof import own_measures, scenarios
from toof.experiments import DEFAULT_SEEDS, isolation, layout, pools
from toof.experiments.intervals import summarise
from toof.experiments.plan import by_label, make_cases, sweep_points
from toof.experiments.results import Results
from toof.experiments.workers import dry_run
from toof.given_policy import GivenPolicy, take_policies
from toof.progress import RunsProgress
from toof.simulator import DEFAULT_TASKS, with_an_end
from toof_shared.errors import InputError, warn
from toof_shared.warnings.scenario import implausible_energy, scenario_warnings, trace_cut_short
from toof_shared.warnings.sweep import sweep_warnings
from toof_task.policies.loading.building import OPTIMAL, PolicyLike

DEFAULT_POLICIES = ("toof", "adaptive", "greedy", "round-robin", OPTIMAL)
DEFAULT_WITHOUT_BITS = ("fastest", "expected-delay", "shortest-queue", "round-robin")


class Comparison:
    """The constructor checks the comparison and gives its warnings, and `run` does the work."""

    def __init__(
        self,
        source: scenarios.Source,
        policies: Sequence[PolicyLike] | str | None,
        seeds: int,
        overrides: Mapping[str, Any],
        sweep: Mapping[str, Any],
        *,
        zipped: bool = False,
        measures: Mapping[str, Any] | None = None,
        labels: Sequence[str] | str | None = None,
        show: Sequence[str] | str | None = None,
        engine: str = "auto",
    ) -> None:
        seeds = scenarios.plain(seeds)
        if not isinstance(seeds, int) or not 1 <= seeds <= 100_000:
            raise InputError(f"seeds: expected how many, from 1 to 100000, got {seeds!r:.60}")
        source, own, sources = take_policies(source)
        base = scenarios.load(source, overrides)
        functions = own_measures.load(measures)
        shown = layout.keys_to_show(_as_list(show), functions)
        if policies is None:
            first = own if own and own.source is not None else GivenPolicy.of(base.policy.name)
            usual = DEFAULT_POLICIES if base.has_bits else DEFAULT_WITHOUT_BITS
            rivals = [name for name in usual if name != OPTIMAL or base.has_true_weights()]
            given = [first, *map(GivenPolicy.of, rivals)]
        else:
            given = _listed(policies)
        points = sweep_points(sweep, zipped=zipped)
        self._cases = make_cases(base, by_label(given, _as_list(labels)), sources, points, functions, engine)
        self._seeds = range(base.seed, base.seed + seeds)
        self.has_user_code = any(case.has_user_code for case in self._cases)
        # A user's constructor may change its class or its module, so not even this is done in the caller's process.
        assignments = [case.assignment for case in self._cases]
        aims, from_dry_run = isolation.call(dry_run, assignments) if self.has_user_code else dry_run(assignments)
        cases = {
            case.label: {"policy": case.policy, "set": case.settings, "fingerprint": case.fingerprint, "aim": aim}
            for case, aim in zip(self._cases, aims, strict=True)
        }
        warnings = {key: text for case in self._cases for key, text in scenario_warnings(case.scenario).items()}
        if sweep.keys().isdisjoint(["tasks", "duration_s"]):
            warnings |= trace_cut_short(base, DEFAULT_TASKS)
        swept = [case.scenario for case in self._cases]
        warnings |= sweep_warnings(base, swept, sweep, policies=len({case.policy for case in self._cases}))
        warnings |= {text: text for text in from_dry_run}
        if "mean_energy_j" in shown or layout.sweeps_energy(sweep):
            warnings |= {key: text for each in swept for key, text in implausible_energy(each).items()}
        warn(*warnings.values())
        plan = {"scenario": with_an_end(base).resolved(), "seeds": seeds, "cases": cases, "warnings": warnings}
        plan |= {"measures": list(functions), "show": shown, "has_labels": labels is not None, "zipped": zipped}
        self._plan: dict[str, Any] = json.loads(json.dumps(plan))

    @property
    def plan(self) -> dict[str, Any]:
        """What is to be run, and how it is to be shown, as the folder stores it."""
        return self._plan

    def default_folder(self) -> Path:
        """The same for the same work, so that repeating a command resumes it."""
        fingerprints = [case["fingerprint"] for case in self._plan["cases"].values()]
        work = self._plan["scenario"], self._plan["seeds"], fingerprints
        return Path("runs", f"compare-{hashlib.sha256(json.dumps(work).encode()).hexdigest()[:10]}")

    def run(
        self,
        out: Path | None,
        *,
        scheduler: str | None,
        jobs: int | None,
        fresh: bool,
        resume: bool,
    ) -> dict[str, Any]:
        """Does the runs that cannot be reused from `out`, and writes the report there.

        A fingerprint covers every input of built-in code. A user's code may read anything, so its runs are reused only
        with `resume`.
        """
        if fresh and resume:
            raise InputError("--fresh reuses no run, and --resume every one; give one of them")
        cores = pools.count_jobs(scenarios.plain(jobs))
        wanted = {(case.fingerprint, seed): (case.assignment, seed) for seed in self._seeds for case in self._cases}
        not_reusable = {case.fingerprint for case in self._cases if fresh or (case.has_user_code and not resume)}
        with closing(Results(out, self._plan)) as results:
            stored = results.stored(wanted)
            current = {run for run in stored if run[0] not in not_reusable}
            results.discard(not_reusable)
            if out:
                why = "; --fresh runs them all again" if current else ""
                if stored - current and not fresh:
                    why = "; those of your own code are reused only with --resume"
                print(f"Reused {len(current)} of {len(wanted)} runs{why}.", file=sys.stderr)
            if runs := {run: arguments for run, arguments in wanted.items() if run not in current}:
                finishing = pools.on_dask(runs, scheduler) if scheduler else pools.on_this_machine(runs, cores)
                with closing(finishing), closing(RunsProgress(len(runs))) as progress:
                    for run, result in finishing:
                        results.add(*run, result)
                        progress.run_ended()
            plan, finished = results.read()
        if out:
            from toof.experiments.report import report_comparison

            report_comparison(out, plan, finished)
        summary = summarise(plan, finished)
        warn(*(text for key, text in summary["warnings"].items() if key not in plan["warnings"]))
        return summary


def _as_list(texts: Sequence[str] | str | None) -> list[str] | None:
    """One text is a list with commas, as on the command line."""
    if isinstance(texts, str):
        return [text.strip() for text in texts.split(",")]
    return None if texts is None else list(texts)


def _listed(policies: Sequence[PolicyLike] | str) -> list[GivenPolicy]:
    if isinstance(policies, str):
        policies = [name.strip() for name in policies.split(",") if name.strip()]
    elif isinstance(policies, Mapping) or not isinstance(policies, Iterable) or hasattr(policies, "choose"):
        policies = [policies]
    given = [GivenPolicy.of(policy) for policy in policies]
    if not given:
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
    resume: bool = False,
    duration_s: float | str | None = None,
    measures: Mapping[str, Any] | None = None,
    labels: Sequence[str] | None = None,
    show: Sequence[str] | None = None,
    zip: bool = False,
    engine: str = "auto",
) -> dict[str, Any]:
    """Simulates each policy on `seeds` seeds from `seed` on, and returns {"policies": {label: summary}}.

    A policy is a name, a dict of `name` and options, a class, or an instance, of which each run gets a copy. `sweep`
    maps dotted scenario keys to their values. Files are written only if `out` names a folder, and the runs of built-in
    code that it holds are reused unless `fresh` is set. Those of your own code are reused only with `resume`. The work
    runs on `jobs` cores, by default all, or on the Dask cluster at `scheduler`.

    `duration_s`, `measures` and `engine` are as in `simulate`. `labels` name the policies, and `show` chooses the
    measures of the tables and figures. With `zip` the swept lists vary together, and the first is the x axis.
    """
    overrides = {"tasks": tasks, "duration_s": duration_s, "seed": seed}
    comparison = Comparison(
        scenario,
        policies,
        seeds,
        overrides,
        sweep or {},
        zipped=zip,
        measures=measures,
        labels=labels,
        show=show,
        engine=engine,
    )
    folder = None if out is None else Path(out)
    return comparison.run(folder, scheduler=scheduler, jobs=jobs, fresh=fresh, resume=resume)
