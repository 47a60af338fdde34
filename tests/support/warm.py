"""Compiles every algorithm's loops, or loads them from the cache, when it is imported.

The fork server imports this module last, so that no rank has to compile or load them again.
`make test` also runs it before the tests, so that workers do not fill a cold cache side by side.
"""

import gc

import torch

from .jobs import ALGORITHMS, build, mlp, train


def exercise(name, dtype):
    replicas, optimizer = build(3, name, mlp(dtype))
    for _ in range(12 if name in ("adc", "lattice") else 3):
        saved = optimizer.state_dict()
        train(replicas, optimizer, 2)
        optimizer.load_state_dict(saved)  # decodes the messages in flight, sparse or dense
        train(replicas, optimizer, 1)


torch.set_num_threads(1)
for name in ALGORITHMS:
    exercise(name, torch.float32)
if __name__ == "__main__":  # few ranks need these, so the fork server starts without them
    for name in "adc", "lattice", "lead", "low-rank":
        exercise(name, torch.float64)
gc.collect()
gc.freeze()  # or each forked rank would copy every page that its collector visits
