"""`toof calibrate`."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from toof.cli import options as o

if TYPE_CHECKING:
    from toof.calibration import Calibration


def calibrate(
    folder: o.RunDir,
    out: Annotated[Path, Option(help="The scenario to write.")] = Path("twin.yaml"),
    as_json: o.Json = False,
) -> None:
    """Fit a scenario to a run with real work, so that policies can be simulated on it."""
    from toof import calibration
    from toof.cli.display import print_json
    from toof_shared.errors import warn

    found = calibration.calibrate(folder, out)
    if as_json:
        print_json(_as_data(found))
    else:
        _print_fits(found)
        _print_check(found)
    sys.stdout.flush()
    warn(*found.warnings.values())
    print(f"Wrote {out}", file=sys.stderr)


def _as_data(found: "Calibration") -> dict[str, Any]:
    nodes = {
        fit.label: {"tasks": fit.evidence.tasks, "mean_s": fit.mean_s, "ci95_s": fit.ci95_s} | fit.keys
        for fit in found.fits
        if fit.evidence
    }
    check = found.check and found.check._asdict() | {
        "live": found.check.live._asdict(),
        "twin": found.check.twin._asdict(),
    }
    return {"nodes": nodes, "check": check, "warnings": found.warnings}


def _print_fits(found: "Calibration") -> None:
    from rich.table import Table

    from toof.cli.display import milliseconds, show

    table = Table("node", "tasks", "mean running time", "fit", "link", box=None, pad_edge=False)
    for fit in found.fits:
        if fit.evidence:
            mean = milliseconds(fit.mean_s) + ("" if fit.ci95_s is None else f" ± {1000 * fit.ci95_s:.1f}")
            table.add_row(fit.label, f"{fit.evidence.tasks:,}", mean, _running_text(fit.keys), _link_text(fit.keys))
    show(table, width=120)


def _running_text(keys: dict[str, Any]) -> str:
    if "running_time" not in keys:
        return f"{keys['cpu_ghz']:g} GHz ÷ {keys['slowdown']:g}" if "slowdown" in keys else "none"
    time = keys["running_time"]
    line = f"{1000 * time['base_s']:.4g} ms + {1000 * time['per_kb_s']:.3g} ms/KB"
    return f"{line}, × {time['spread']['percentiles'][95]:.2f} at p95"


def _link_text(keys: dict[str, Any]) -> str:
    parts = [f"{1000 * keys['delay_s']:.1f} ms each way"] if "delay_s" in keys else []
    return ", ".join(parts + ([f"{keys['link_mbps']:g} Mbit/s"] if "link_mbps" in keys else []))


def _print_check(found: "Calibration") -> None:
    from rich.table import Table

    from toof.cli.display import milliseconds, show

    if found.check is None:
        return
    live, twin = found.check.live, found.check.twin
    how = ", with the recorded choices" if found.check.repeats_choices else ""
    print(f"\nThe error on the last {found.check.tasks:,} tasks, when it is fitted only on those before{how}:")
    table = Table("", "live", "twin", "error", box=None, pad_edge=False)
    for label, live_s, twin_s in (("mean latency", live.mean_s, twin.mean_s), ("p95 latency", live.p95_s, twin.p95_s)):
        table.add_row(label, milliseconds(live_s), milliseconds(twin_s), f"{twin_s / live_s - 1:+.1%}")
    if live.lost_rate or twin.lost_rate:
        table.add_row("lost", f"{live.lost_rate:.1%}", f"{twin.lost_rate:.1%}", "")
    show(table)
