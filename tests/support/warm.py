"""Imported once by the fork server, so that test processes start with the slow parts loaded."""

import gc

import torch

from .jobs import build, train

torch.set_num_threads(1)
for rule in "adc", "lattice":
    replicas, optimizer = build(2, rule)
    for _ in range(12):  # loading a state decodes sparse and dense messages
        saved = optimizer.state_dict()
        train(replicas, optimizer, 2)
        optimizer.load_state_dict(saved)
        train(replicas, optimizer, 1)
gc.freeze()
