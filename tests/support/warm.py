"""Compiles every algorithm's loops, or loads them from the cache, when it is imported.

The fork server imports this module last, so that no rank has to compile or load them again.
`make test` also runs it before the tests, once as `broadcast` and once as `pairwise`, so that the
workers do not each fill a cold cache.
"""

import gc
import sys

import torch

from torch_adc.algorithms import LowRankADC

from .jobs import ALGORITHMS, Point, build, mlp, train


def exercise(name, model):
    replicas, optimizer = build(3, name, model)
    for _ in range(12 if name in ("adc", "lattice") else 3):
        saved = optimizer.state_dict()
        train(replicas, optimizer, 2)
        optimizer.load_state_dict(saved)  # This decodes the messages in flight, sparse or dense.
        train(replicas, optimizer, 1)


def compile_pairwise():
    """Only a large model at a high ratio reaches the loops that search for low-rank terms."""
    for dtype in torch.float32, torch.float64:
        exercise("low-rank", mlp(dtype))
        train(*build(2, model=Point(40_000, dtype), algorithm=LowRankADC(300)), 15)


def compile_broadcast():
    for name in ALGORITHMS:
        if not name.startswith("low-rank"):
            exercise(name, mlp())
    for name in "adc", "lattice", "lead":
        exercise(name, mlp(torch.float64))


torch.set_num_threads(1)
if __name__ == "__main__":
    {"broadcast": compile_broadcast, "pairwise": compile_pairwise}[sys.argv[1]]()
else:
    for preset in ALGORITHMS:
        exercise(preset, mlp())
    gc.collect()
    gc.freeze()  # Otherwise each forked rank would copy every page that its collector visits.
