"""Turns BonnMotion's .movements, or an ns-2 movement script, into a CSV file that TOOF reads.

    python movements_to_csv.py city.movements.gz > city.csv

In a scenario: position: {trace: city.csv, each: id, time_column: time, x: x, y: y}

In both formats a node exists throughout, so each gets a last row at the end of the latest move.
"""

import gzip
import math
import re
import sys
from collections import defaultdict
from pathlib import Path

Row = tuple[float, float, float]  # A time, x and y.

NS2 = re.compile(r'^\s*(?:\$ns_\s+at\s+(\S+)\s+")?\$node_\((\d+)\)\s+(setdest|set\s+[XY]_)\s+([^"\n;#]+)', re.MULTILINE)


def from_bonnmotion(text: str) -> dict[str, list[Row]]:
    """A line for each node, of its waypoints. Heights are left out."""
    width = 4 if text.startswith("#3D") else 3
    ways = {}
    for node, line in enumerate(line for line in text.splitlines() if line.strip() and not line.startswith("#")):
        numbers = [float(word) for word in line.split()]
        if len(numbers) % width:
            raise ValueError(f"node {node} has {len(numbers)} numbers, which is not a multiple of {width}")
        ways[str(node)] = list(zip(numbers[0::width], numbers[1::width], numbers[2::width], strict=True))
    return ways


def from_ns2(text: str) -> dict[str, list[Row]]:
    """`setdest` sends a node off from wherever it then is, and `set` puts it somewhere at once."""
    ways: dict[str, list[Row]] = defaultdict(lambda: [(0.0, 0.0, 0.0)])
    orders = sorted(NS2.findall(text), key=lambda order: float(order[0] or -1))
    for at, node, verb, words in orders:
        way, numbers = ways[node], [float(word) for word in words.split()]
        time, x, y = stop(way, float(at or 0))
        if verb == "setdest":
            to_x, to_y, speed = numbers
            if speed > 0:
                way.append((time + math.dist((x, y), (to_x, to_y)) / speed, to_x, to_y))
            continue
        if time == 0 or way[-2][0] == time:  # Nothing was ever at the place that this replaces.
            way.pop()
        way.append((time, numbers[0], y) if verb.endswith("X_") else (time, x, numbers[0]))
    return dict(sorted(ways.items(), key=lambda pair: int(pair[0])))


def stop(way: list[Row], time: float) -> Row:
    """Ends the way at this time, part of the way along its last move if that is not over."""
    end_time, x, y = way[-1]
    if end_time > time:
        way.pop()
        start_time, start_x, start_y = way[-1]
        done = (time - start_time) / (end_time - start_time)
        x, y = start_x + done * (x - start_x), start_y + done * (y - start_y)
    if way[-1][0] < time:
        way.append((time, x, y))
    return way[-1]


def main(path: Path) -> None:
    data = path.read_bytes()
    text = (gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data).decode()
    ways = from_ns2(text) if "$node_" in text else from_bonnmotion(text)
    if not ways:
        raise ValueError("it has no movements")
    end_time = max(way[-1][0] for way in ways.values())
    print("time,id,x,y")
    for node, way in ways.items():
        stop(way, end_time)
        for time, x, y in way:
            print(f"{time:.6f},{node},{x:.3f},{y:.3f}")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    try:
        main(Path(sys.argv[1]))
    except (OSError, EOFError, ValueError) as error:
        sys.exit(f"{sys.argv[1]}: {error}")
