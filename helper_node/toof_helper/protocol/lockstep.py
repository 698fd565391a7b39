"""A helper's part in a round. The simulator and a live lockstep run both use this code."""

from collections.abc import Iterable

from toof_helper.protocol.core import HelperCore
from toof_shared.protocol.messages import HelperMessage, Offer, Slot, Step
from toof_shared.protocol.timings import NEVER_S


class Stepper:
    """Moves a core from round to round. `toof_task/protocol/rounds.py` explains the four times that it reports."""

    def __init__(self, core: HelperCore) -> None:
        self.core = core
        self.news_s = self.urgent_s = core.server.now

    @property
    def place_s(self) -> float:
        core = self.core
        if not core.link.is_clear:
            return self.news_s
        return min(core.server.queue.next_end_s, core.next_stop_s, core.link.outbound.next_s, NEVER_S)

    @property
    def rate_s(self) -> float:
        link = self.core.link
        return self.core.server.conditions.channel.until if link.is_clear and not link.is_busy else self.news_s

    def play(self, time_s: float, offers: Iterable[Offer] = ()) -> list[HelperMessage]:
        """Advances to this time and takes the offers. Returns the messages delivered since the last round."""
        core, link = self.core, self.core.link
        # On a clear link only the newest status matters. On an impaired link, any status may be the last to arrive.
        while not link.is_clear:
            at = core.next_event_s()
            if at >= time_s:
                break
            core.advance(at)
            core.send_status()
        for offer in offers:
            core.receive(offer, time_s)
        messages = core.tick(time_s)
        self.news_s, self.urgent_s = core.next_event_s(), core.server.next_overrides_s
        if link.is_busy:
            self.news_s = min(self.news_s, link.outbound.next_s)
            self.urgent_s = min(self.urgent_s, link.next_urgent_s())
        return messages

    def step(self, slot: Slot, offers: Iterable[Offer]) -> Step:
        """Calls `play`, and returns its messages and the four times as a `Step`."""
        messages = self.play(slot.time_s, offers)
        return Step(
            node=self.core.name,
            boot=self.core.boot,
            slot=slot,
            said=messages,
            news_s=self.news_s,
            place_s=self.place_s,
            urgent_s=min(self.urgent_s, NEVER_S),
            rate_s=min(self.rate_s, NEVER_S),
            is_undisturbed=self.core.is_undisturbed,
        )
