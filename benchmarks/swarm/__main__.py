"""Measure a swarm under faults, on test hosts: `sudo python -m benchmarks.swarm`.

It makes the runs that `runs/swarm.jsonl` and `runs/shared_swarm.jsonl` lack. Delete lines there to
measure them again. It needs Linux, iproute2, nftables, vde-switch and vde-wirefilter.
"""

import argparse
import re

import torch

from .results import lock_step_results, result, shared_results
from .scenarios import SCENARIOS, SHARED_SCENARIOS

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="a regular expression for the scenarios to run")
    only = parser.parse_args().only
    for name in SCENARIOS:
        if re.search(only, name):
            result(name, measure=True)
    for name in SHARED_SCENARIOS:
        if re.search(only, name):
            shared_results(name, measure=True)
    torch.set_num_threads(1)
    lock_step_results(measure=True)
