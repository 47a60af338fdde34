"""Measure accuracy against bytes sent: `python -m benchmarks.accuracy`.

It makes the runs that `runs/accuracy.jsonl` lacks. Delete a method's lines there to measure it
again.
"""

import argparse
import re
from functools import partial

from ..methods import run_in_parallel
from .runs import REPORTED, SEEDS, TUNED, result


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help='a regular expression for "job: method"')
    parser.add_argument("--tune", action="store_true", help="score candidates on validation data")
    options = parser.parse_args()
    split, wanted = ("validation", TUNED) if options.tune else ("test", REPORTED)
    run_in_parallel(
        [
            partial(result, job, method, seed, split, measure=True)
            for job, methods in wanted.items()
            for method in methods
            for seed in SEEDS
            if re.search(options.only, f"{job}: {method}")
        ]
    )


if __name__ == "__main__":
    main()
