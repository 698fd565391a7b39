"""The simulator for reinforcement learning: `gymnasium.make("toof.gym:Offload-v1")`, `parallel_env` and `aec_env`."""

from importlib.util import find_spec
from typing import TYPE_CHECKING

from toof_shared.errors import InputError

try:
    import gymnasium
except ImportError:
    raise InputError("toof.gym needs Gymnasium: pip install gymnasium") from None

from toof import scenarios
from toof.gym.agent import AgentPolicy
from toof.gym.env import OffloadEnv
from toof.gym.setting import Reward

if TYPE_CHECKING:
    from toof.gym.aec import DevicesEnv
    from toof.gym.parallel import SlotsEnv

__all__ = ["AgentPolicy", "OffloadEnv", "aec_env", "parallel_env"]

gymnasium.register("Offload-v0", entry_point="toof.gym:OffloadEnv")
gymnasium.register("Offload-v1", entry_point="toof.gym.env:PlainOffloadEnv")
# Both versions are current. Under one name, Gymnasium would warn that v0 is out of date, and give v1 for "Offload".
gymnasium.spec("Offload-v1").name = "PlainOffload"


def aec_env(
    scenario: scenarios.Source = "demo",
    tasks: int | None = None,
    reward: Reward = "happy",
    observation: str = "features",
    engine: str = "auto",
    *,
    plain_info: bool = False,
) -> "DevicesEnv":
    """A PettingZoo environment in which the scenario's devices take turns. The first arguments are `Offload-v1`'s.

    With `plain_info`, an info holds only numbers, and the action spaces are Gymnasium's own `Discrete`.
    """
    _require_pettingzoo("aec_env")
    from toof.gym.aec import DevicesEnv

    return DevicesEnv(scenario, tasks, reward, observation, engine, plain_info)


def parallel_env(
    scenario: scenarios.Source = "demo",
    tasks: int | None = None,
    reward: Reward = "happy",
    observation: str = "features",
    engine: str = "auto",
) -> "SlotsEnv":
    """A PettingZoo environment in which the devices act at once in each slot. The scenario needs slotted arrivals."""
    _require_pettingzoo("parallel_env")
    from toof.gym.parallel import SlotsEnv

    return SlotsEnv(scenario, tasks, reward, observation, engine)


def _require_pettingzoo(function: str) -> None:
    if not find_spec("pettingzoo"):
        raise InputError(f"toof.gym.{function} needs PettingZoo: pip install pettingzoo")
