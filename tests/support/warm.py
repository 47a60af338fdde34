"""Imported once by the fork server, so that test processes start with the slow parts loaded."""

import torch

from .jobs import build, train

torch.set_num_threads(1)
train(*build(2), 2)
