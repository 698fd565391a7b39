"""`toof calibrate`: from the record of a run with real work to its *twin*, a scenario that simulates that run.

`measured.py` reads the record, `fit.py` fits each node, `twin.py` writes the scenario, and `check.py` tests it.
"""

import os
from dataclasses import dataclass
from pathlib import Path

from toof.calibration.check import Check, check_twin
from toof.calibration.fit import NodeFit, fit_nodes
from toof.calibration.measured import read_run
from toof.calibration.twin import check_target, write_twin
from toof_shared.warnings import Warnings, calibration


@dataclass(frozen=True)
class Calibration:
    """What `calibrate` found."""

    fits: list[NodeFit]
    check: Check | None  # None if the run was too short to hold tasks back.
    warnings: Warnings


def calibrate(record: Path, out: Path) -> Calibration:
    """Writes the twin of a recorded run to `out`, and the run's tasks beside it if the twin needs them."""
    out = Path(os.path.abspath(out))
    check_target(out)
    run = read_run(record)
    fits = fit_nodes(run, run.tasks)
    check = check_twin(run, fits)
    warnings = calibration.of_nodes([fit.evidence for fit in fits if fit.evidence])
    warnings |= calibration.changed_by_hand(run.changes_by_hand)
    warnings |= calibration.poor_twin(check.live.mean_s, check.twin.mean_s) if check else calibration.UNCHECKED
    write_twin(run, fits, out, notes=list(warnings.values()))
    return Calibration(fits, check, warnings)
