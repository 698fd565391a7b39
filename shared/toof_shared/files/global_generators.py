"""Much published code draws from the global generators of `random`, NumPy or PyTorch, so a run seeds those too."""

import random
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any

_one_run_at_a_time = threading.RLock()  # Threads share the generators.


def _numpy_random() -> Any:
    return import_module("numpy.random")  # Late, as a helper loads no NumPy unless it runs a user's function.


class _TorchSeeder:
    """An import hook, for a policy that imports PyTorch only once the run has begun."""

    seed = 0

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        spec = PathFinder.find_spec(name, path) if name == "torch" else None
        if spec is None or spec.loader is None:
            return None
        execute = spec.loader.exec_module

        def execute_and_seed(module: ModuleType) -> None:
            python_state, numpy_state = random.getstate(), _numpy_random().get_state()
            execute(module)
            random.setstate(python_state)  # Importing it draws, and only a process's first run imports it.
            _numpy_random().set_state(numpy_state)
            module.manual_seed(self.seed)

        spec.loader.exec_module = execute_and_seed  # type: ignore[method-assign]
        return spec


_torch_seeder = _TorchSeeder()


def seed_all(seed: int) -> None:
    """Seeds all three, whether or not PyTorch has been imported yet."""
    random.seed(seed)
    _numpy_random().seed(seed)
    _torch_seeder.seed = seed
    if torch := sys.modules.get("torch"):
        torch.manual_seed(seed)
    elif _torch_seeder not in sys.meta_path:
        sys.meta_path.insert(0, _torch_seeder)


@contextmanager
def preserved() -> Iterator[None]:
    """Gives the generators back to the caller's program as they were."""
    with _one_run_at_a_time:
        torch, torch_seed, was_seeding = sys.modules.get("torch"), _torch_seeder.seed, _torch_seeder in sys.meta_path
        states: Any = random.getstate(), _numpy_random().get_state(), torch and torch.get_rng_state()
        try:
            yield
        finally:
            random.setstate(states[0])
            _numpy_random().set_state(states[1])
            if torch:
                torch.set_rng_state(states[2])
            _torch_seeder.seed = torch_seed
            if _torch_seeder in sys.meta_path and not was_seeding:
                sys.meta_path.remove(_torch_seeder)


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Draws made meanwhile follow from this seed, and take nothing from anyone else's."""
    with preserved():
        seed_all(seed % 2**32)
        yield
