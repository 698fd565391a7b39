"""Commands that read a recorded run."""

import sys

from toof.cli import options as o


def export(folder: o.RunDir) -> None:
    """Print a run as CSV, one row a task."""
    from toof_monitor.reading import export_csv

    sys.stdout.writelines(export_csv(folder))


def report(folder: o.RunDir) -> None:
    """Write the HTML report and figures of a run or a comparison, into its folder."""
    from toof.experiments import report as reports

    print(reports.report(folder))
