"""Keeps the figures current from which a training member's reports are made."""

import logging
import math
from collections import deque

from torch import Tensor

from ...transport.mesh import Mesh

logger = logging.getLogger("torch_adc")

_TIMED_STEPS = 32  # The rate of steps is that of so many.
_LOSS_SECONDS = 3.0  # A loss weighs e times less after so many seconds.
_READ_SECONDS = 1.0  # A loss on an accelerator is read this seldom, as that waits for the device.


class ProgressMeter:
    """The training thread calls these methods."""

    def __init__(self, mesh: Mesh) -> None:
        self._mesh, self._progress = mesh, mesh.progress
        self._times: deque[float] = deque(maxlen=_TIMED_STEPS)
        self._losses: Tensor | float = 0.0  # This is a weighted sum, and `_weight` its weight.
        self._weight, self._added_at, self._read_at = 0.0, -math.inf, -math.inf
        self._was_accepted = False

    def step(self, steps: int, work: float) -> None:
        progress, times = self._progress, self._times
        times.append(self._mesh.now())
        progress.step_seconds = (times[-1] - times[0]) / max(len(times) - 1, 1)
        progress.steps, progress.work, progress.stepped_at = steps, work, times[-1]

    def accepted(self) -> None:
        """Record that another member has taken in one of this one's updates."""
        if not self._was_accepted:
            self._was_accepted = True
            logger.info("this member's first update was accepted, so its training counts")

    def add_loss(self, loss: Tensor | float) -> None:
        now = self._mesh.now()
        kept = math.exp((self._added_at - now) / _LOSS_SECONDS)
        self._losses, self._weight = kept * self._losses + loss, kept * self._weight + 1
        self._added_at = now
        if isinstance(self._losses, float) or now - self._read_at >= _READ_SECONDS:
            self._progress.loss, self._read_at = float(self._losses) / self._weight, now
            if not math.isfinite(self._progress.loss):
                self._losses = self._weight = 0.0
