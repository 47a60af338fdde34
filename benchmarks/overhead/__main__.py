"""Measure the time and memory that the library adds: `python -m benchmarks.overhead`.

It needs Linux and 16 GB of memory.
"""

import argparse

from .. import report
from ..store import ResultStore
from . import figures, large, small

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--sizes", type=int, nargs="*", default=[1, 10], help="model sizes, in ResNet-18s"
    )
    parser.add_argument("--skip-small", action="store_true")
    parser.add_argument("--algorithms", nargs="+", default=list(large.WARM_UP_STEPS))
    options, store = parser.parse_args(), ResultStore("overhead")
    for size in options.sizes:
        for record in large.run(size, options.algorithms):
            store.replace([record], size=size, algorithm=record["algorithm"])
    if not options.skip_small:
        store.replace(small.run(), size="small")
    report.show(*figures.tables().values())
