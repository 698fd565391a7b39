"""What a policy may know beyond the features: all that a real task node could."""

from dataclasses import dataclass

from toof_shared.model.arrays import Array


@dataclass(frozen=True, slots=True, eq=False)
class Context:
    """One decision, in plain units and never clipped. Each array has a row for each candidate."""

    now_s: float
    task: int
    size_kb: float
    complexity: float
    feature_names: tuple[str, ...]
    queue_length: Array
    cpu_ghz: Array
    cqi: Array
