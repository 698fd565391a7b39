"""`toof compare`."""

import signal
import sys
from contextlib import redirect_stdout
from typing import Annotated, Any

from typer import Option

from toof.cli import options as o
from toof.experiments import DEFAULT_SEEDS
from toof_shared.errors import InputError, ToofError


def compare(
    scenario: o.ScenarioArg = "demo",
    policies: Annotated[str | None, Option(metavar="A,B", help="The first is the baseline of the differences.")] = None,
    seeds: Annotated[int, Option(help="How many seeds to run each policy on.")] = DEFAULT_SEEDS,
    tasks: o.Tasks = None,
    duration: o.Duration = None,
    seed: Annotated[int | None, Option(help="The first seed.")] = None,
    sweep: Annotated[
        list[str] | None, Option("--set", metavar="KEY=A,B,C", help="Sweep a scenario key, such as defaults.load.")
    ] = None,
    zipped: Annotated[bool, Option("--zip", help="The swept lists vary together; the first is the x axis.")] = False,
    measure: o.Measures = None,
    show: o.Show = None,
    labels: Annotated[str | None, Option(metavar="A,B", help="The policies' names in tables and figures.")] = None,
    out: o.Out = None,
    as_json: o.Json = False,
    jobs: Annotated[int | None, Option(help="Cores to use; by default all.")] = None,
    scheduler: Annotated[str | None, Option(metavar="tcp://…", help="Run on this Dask cluster.")] = None,
    fresh: Annotated[bool, Option("--fresh", help="Reuse no finished run.")] = False,
    resume: Annotated[bool, Option("--resume", help="Reuse the finished runs of your own code too.")] = False,
    engine: o.Engine = "auto",
) -> None:
    """Simulate several policies on the same random draws, and write a report."""
    from toof import own_measures
    from toof.cli import display
    from toof.experiments.comparison import Comparison

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)
    with redirect_stdout(sys.stderr):
        comparison = Comparison(
            scenario,
            policies,
            seeds,
            {"tasks": tasks, "duration_s": duration, "seed": seed},
            _read_sweep(sweep or []),
            zipped=zipped,
            measures=own_measures.from_flags(measure),
            labels=labels,
            show=show,
            engine=engine,
        )
        out = out or comparison.default_folder()
        try:
            summary = comparison.run(out, scheduler=scheduler, jobs=jobs, fresh=fresh, resume=resume)
        except KeyboardInterrupt:
            how = "the same command" + " without --fresh" * fresh + " with --resume" * comparison.has_user_code
            raise ToofError(f"interrupted; the finished runs are in {out}, and {how} resumes") from None
    display.print_comparison(comparison.plan, summary, as_json)
    print(f"Report: {out / 'report.html'}", file=sys.stderr)


def _read_sweep(texts: list[str]) -> dict[str, list[Any]]:
    from toof_shared.files.yaml_reader import parse_yaml

    sweep = {}
    for text in texts:
        key, _, values = (part.strip() for part in text.partition("="))
        if not key or not values or key in sweep:
            raise InputError(f"--set: expected KEY=A,B,C with each key once, got {text!r}")
        chooses_rows = "where" in key.split(".")[-2:-1]
        sweep[key] = parse_yaml(f"[{values}]", f"--set {key}", as_spelled=chooses_rows)
    return sweep
