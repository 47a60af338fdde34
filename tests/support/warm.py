"""Compiles every algorithm's loops, or loads them from the cache, when it is imported.

The fork server imports this module last, so that no rank has to compile or load them again.
`make test` also runs it before the tests, so that workers do not fill a cold cache side by side.
"""

import gc

import torch

from .jobs import RULES, build, train

torch.set_num_threads(1)
for name in RULES:
    replicas, optimizer = build(3, name)
    for _ in range(12 if name in ("adc", "lattice") else 3):
        saved = optimizer.state_dict()
        train(replicas, optimizer, 2)
        optimizer.load_state_dict(saved)  # decodes the messages in flight, sparse or dense
        train(replicas, optimizer, 1)
del replicas, optimizer, saved
gc.collect()
gc.freeze()  # or each forked rank would copy every page that its collector visits
