"""What a scenario says of a policy."""

from pydantic import ConfigDict

from toof_shared.scenario.fields import Strict

TRAINING = ("start_from", "frozen")  # Options that are the testbed's, not the constructor's.


class PolicySpec(Strict):
    """A policy's name; any other key is passed to its constructor."""

    model_config = ConfigDict(extra="allow")
    name: str = "toof"

    @property
    def options(self) -> dict[str, object]:
        return dict(self.model_extra or {})
