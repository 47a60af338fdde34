"""Measure language models' held-out loss against bytes sent: `python -m benchmarks.language`.

It makes the runs that `runs/language.jsonl` lacks. Delete a method's lines there to measure it
again.
"""

import argparse
import re
from functools import partial

from ..methods import run_in_parallel
from .experiments import EXPERIMENTS
from .tuning import tuned_results


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help='a regular expression for "job: method, ..."')
    only = parser.parse_args().only
    selected = [
        experiment
        for experiment in EXPERIMENTS
        if re.search(only, f"{experiment.job}: {experiment}")
    ]
    run_in_parallel([partial(tuned_results, experiment, measure=True) for experiment in selected])


if __name__ == "__main__":
    main()
