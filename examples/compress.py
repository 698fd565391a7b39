"""Compresses files on the testbed's helpers, a megabyte a task.

toof up examples/compress.yaml
python examples/compress.py FILE...
"""

import lzma
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import toof

CHUNK = 1_000_000


def run(payload):
    """The handler, which runs on a helper."""
    return lzma.compress(payload)


def main(paths):
    client = toof.Client()
    for path in paths:
        data = path.read_bytes()
        with ThreadPoolExecutor(8) as pool:
            parts = list(pool.map(client.submit, [data[at : at + CHUNK] for at in range(0, len(data) or 1, CHUNK)]))
        with open(f"{path}.xz", "xb") as file:  # Joined xz streams are one valid file.
            size = file.write(b"".join(part.result for part in parts))
        print(f"{path}.xz: {len(data):,} to {size:,} bytes, on {', '.join(sorted({part.node for part in parts}))}")


if __name__ == "__main__":
    try:
        main(map(Path, sys.argv[1:]))
    except (toof.ToofError, OSError) as error:
        sys.exit(str(error))
