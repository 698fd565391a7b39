"""`toof watch`."""

import time
from contextlib import suppress

from rich.console import Group
from rich.live import Live
from rich.table import Table
from rich.text import Text

from toof.cli import display
from toof.http import Monitor
from toof_shared.errors import ToofError

_BITS = {True: Text("+ happy", "green"), False: Text("- unhappy", "red"), None: Text("no bit", "dim")}


def follow(monitor: Monitor) -> None:
    console = display.console()
    view = _view(monitor, console.height)
    with suppress(KeyboardInterrupt), Live(view, console=console, auto_refresh=False) as live:
        while True:
            if not console.is_terminal:
                console.print(view, "")  # A pipe cannot be redrawn, so it gets frame after frame.
            time.sleep(0.5)
            try:
                view = _view(monitor, console.height)
            except ToofError as error:
                view = Group(f"{error}\nTrying again; Ctrl-C stops.")
            live.update(view, refresh=True)


def _view(monitor: Monitor, height: int) -> Group:
    state = monitor.call("GET", "/api/state")
    busiest = sorted(state["nodes"], key=lambda name: -state["nodes"][name]["offloaded"])[: max(10, height - 18)]
    state["nodes"] = {name: node for name, node in state["nodes"].items() if name in busiest}
    sender = ["device"] if state.get("has_devices") else []
    of_bits = ["bit", "regret"] if state.get("has_bits", True) else []
    table = Table("task", "time", *sender, "sent to", *of_bits, box=None, header_style="bold", pad_edge=False)
    for decision in reversed(monitor.call("GET", f"/api/decisions?count={max(3, height - len(busiest) - 13)}")):
        bit, regret = _BITS[decision["happy"]], display.figure(decision["regret"], ".3f")
        table.add_row(
            str(decision["task"]),
            f"{decision['time_s']:.2f} s",
            *(decision.get(key) or "" for key in sender),
            decision["node"],
            *((bit, regret) if of_bits else ()),
        )
    return Group(display.state_view(state), "", table)
