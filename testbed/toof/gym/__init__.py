"""The simulator as a Gymnasium environment: `gymnasium.make("toof.gym:Offload-v0")`."""

from toof_shared.errors import InputError

try:
    import gymnasium
except ImportError:
    raise InputError("toof.gym needs Gymnasium: pip install gymnasium") from None

from toof.gym.agent import AgentPolicy
from toof.gym.env import OffloadEnv

__all__ = ["AgentPolicy", "OffloadEnv"]

gymnasium.register("Offload-v0", entry_point="toof.gym:OffloadEnv")
