"""The simulator for reinforcement learning: `gymnasium.make("toof.gym:Offload-v0")`, or `aec_env` for PettingZoo."""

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

__all__ = ["AgentPolicy", "OffloadEnv", "aec_env"]

gymnasium.register("Offload-v0", entry_point="toof.gym:OffloadEnv")


def aec_env(
    scenario: scenarios.Source = "demo",
    tasks: int | None = None,
    reward: Reward = "happy",
    observation: str = "features",
    engine: str = "auto",
) -> "DevicesEnv":
    """A PettingZoo AEC environment whose agents are the scenario's devices. The arguments are `Offload-v0`'s."""
    if not find_spec("pettingzoo"):
        raise InputError("toof.gym.aec_env needs PettingZoo: pip install pettingzoo")
    from toof.gym.aec import DevicesEnv

    return DevicesEnv(scenario, tasks, reward, observation, engine)
