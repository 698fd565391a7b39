"""Storage for learners: arrays with a row for each node, which grow as nodes join."""

from base64 import b64decode, b64encode
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from toof_shared.errors import InputError
from toof_shared.model.arrays import Array


class PerNode:
    """`blank(d)` gives a new node's row of each array, once the number of features is known."""

    def __init__(self, blank: Callable[[int], list[Array]]) -> None:
        self.index: dict[str, int] = {}
        self.arrays: list[Array] = []
        self.width = 0
        self._blank = blank
        self._asked: list[str] = []
        self._rows: slice | NDArray[np.intp] = slice(0)

    def row(self, node: str, width: int) -> int:
        if width != self.width:
            if self.width:
                raise InputError(f"features: expected {self.width} of them as before, got {width}")
            self.width = width
            self.arrays = [row[np.newaxis].copy() for row in self._blank(width)]
        row = self.index.get(node)
        if row is None:
            row = self.index[node] = len(self.index)
            if row == len(self.arrays[0]):
                self.arrays = [np.concatenate([array, array]) for array in self.arrays]
            for array, blank in zip(self.arrays, self._blank(width), strict=True):
                array[row] = blank
        return row

    def rows(self, nodes: Sequence[str], width: int) -> slice | NDArray[np.intp]:
        """An index for these nodes' rows. It is a slice where possible, because a slice copies nothing."""
        if nodes != self._asked or width != self.width:
            rows = [self.row(node, width) for node in nodes]
            self._asked = list(nodes)
            self._rows = slice(len(rows)) if rows == list(range(len(rows))) else np.array(rows)
        return self._rows

    def state(self) -> dict[str, Any]:
        # As bytes: writing out every float would stall a task node that has many nodes.
        used = [array[: len(self.index)].astype("<f8") for array in self.arrays]
        arrays = [(array.shape, b64encode(array.tobytes()).decode()) for array in used]
        return {"nodes": list(self.index), "width": self.width, "arrays": arrays}

    def restore(self, state: dict[str, Any]) -> None:
        self.index = {node: row for row, node in enumerate(state["nodes"])}
        self.width = state["width"]
        self.arrays = [np.frombuffer(b64decode(text), "<f8").reshape(shape).copy() for shape, text in state["arrays"]]
        self._asked = []
