"""Measure a swarm under faults, on test hosts: `sudo python -m benchmarks.swarm`.

It makes the runs that `runs/swarm.jsonl` lacks. Delete lines there to measure them again. It needs
Linux, iproute2, nftables, vde-switch and vde-wirefilter.
"""

import argparse
import re

from .results import result
from .scenarios import SCENARIOS

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="a regular expression for the scenarios to run")
    only = parser.parse_args().only
    for name in SCENARIOS:
        if re.search(only, name):
            result(name, measure=True)
