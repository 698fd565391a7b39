"""Commands that read a recorded run."""

import sys
from dataclasses import asdict

from typer import Exit

from toof.cli import options as o


def export(folder: o.RunDir) -> None:
    """Print a run as CSV, one row a task."""
    from toof_monitor.record.reading import export_csv

    sys.stdout.writelines(export_csv(folder))


def report(folder: o.RunDir, measure: o.Measures = None, show: o.Show = None) -> None:
    """Write the HTML report and figures of a run or a comparison, into its folder."""
    from toof import own_measures
    from toof.experiments import report as reports

    names = [name.strip() for name in show.split(",")] if show else None
    print(reports.report(folder, own_measures.from_flags(measure), names))


def check(folder: o.RunDir, as_json: o.Json = False) -> None:
    """Audit a run's record, and exit 1 if a promise was broken."""
    from toof.cli import display
    from toof_monitor.record.audit import audit
    from toof_monitor.record.reading import opened

    with opened(folder) as db:
        found = audit(db)
    if as_json:
        display.print_json({"ok": found.ok, **asdict(found)})
    else:
        print(
            f"{found.tasks:,} tasks"
            + ("" if found.ended else f"; the run has not ended, with {found.pending} under way")
        )
        for promise, lines in found.breaches.items():
            print(f"{'BROKEN' if lines else 'kept':6}  {promise}", *map(display.plain, lines), sep="\n          ")
    raise Exit(0 if found.ok else 1)
