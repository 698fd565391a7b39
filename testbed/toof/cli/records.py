"""Commands that read a recorded run."""

import sys
from contextlib import closing, suppress
from dataclasses import asdict
from typing import Annotated

from typer import Exit, Option

from toof.cli import options as o


def view(
    folder: o.RunDir,
    port: Annotated[int | None, Option(min=0, max=65535, help="By default, the first free one from 8080.")] = None,
    host: o.ListenAt = "127.0.0.1",
    allow_host: o.AllowHost = None,
) -> None:
    """Show a finished run on the dashboard, until Ctrl-C. With TOOF_TOKEN set, the page needs that token."""
    from toof.http import read_token
    from toof.progress import show_share
    from toof_monitor.analysis.finished_run import FinishedRun
    from toof_monitor.viewer import serve
    from toof_monitor.web.guard import Access
    from toof_shared.files.store import guarded
    from toof_shared.runtime.ports import first_free_port, listen

    access = Access(host, read_token(), behind_loopback=False, names=allow_host or ())
    with closing(FinishedRun(folder)) as run, suppress(KeyboardInterrupt):
        listener = listen(host, first_free_port(host, 8080) if port is None else port, "toof view")
        with guarded(run.path):
            show_share("Reading the record", run.read())
        name = f"[{host}]" if ":" in host else host
        print(f"The run is at http://{name}:{listener.getsockname()[1]}", flush=True)
        serve(run, listener, access)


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
