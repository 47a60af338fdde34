"""Keeping a trainer's schedule on a swarm's clock."""

import math
import warnings
from typing import Any

from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau

from ..optimizer import DecentralizedOptimizer


def catch_up(scheduler: Any, optimizer: DecentralizedOptimizer, end: float = math.inf) -> None:
    """Step a scheduler that counts this member's steps until it has counted the swarm's.

    It stays short of `end`, as the trainer will step it once more.
    """
    if not isinstance(scheduler, LRScheduler) or isinstance(scheduler, ReduceLROnPlateau):
        return
    goal = min(optimizer.stats().swarm_step, end - 1, getattr(scheduler, "total_steps", end) - 1)
    if scheduler.last_epoch < goal:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", r"Detected call of `lr_scheduler.step\(\)` before")
            for _ in range(int(goal) - scheduler.last_epoch):
                scheduler.step()
