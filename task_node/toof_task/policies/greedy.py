"""The paper's greedy baseline."""

from toof_task.policies.toof import Toof


class Greedy(Toof):
    """TOOF with Z frozen at λI: steps never shrink, and γ stays 0."""

    grows_z = False

    def __init__(self, *, seed: int = 0, radius: float = 1.0) -> None:
        super().__init__(seed=seed, radius=radius)
