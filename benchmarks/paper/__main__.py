"""Draw the ADC-DGD paper's experiments and measure its claims: `python -m benchmarks.paper`."""

import argparse
from pathlib import Path

import torch

from .. import report
from . import claims, figures

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", type=Path, default=Path("results"))
folder = parser.parse_args().out

torch.set_num_threads(1)
for draw in (
    figures.counter_example,
    figures.comparison,
    figures.amplification,
    figures.network_size,
):
    report.save(draw(), folder / f"paper_{draw.__name__}.png")
claims.constant_steps()
claims.diminishing_steps()
claims.exponents()
