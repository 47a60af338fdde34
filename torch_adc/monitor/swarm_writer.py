"""Writes TensorBoard for a whole swarm from a process that takes no steps."""

import time
from pathlib import Path
from typing import Self

from ..wire.membership import Status
from . import swarm_status

_SECONDS = 2.0  # Members report no more often than this.


class SwarmWriter:
    def __init__(self, log_dir: Path) -> None:
        try:
            from torch.utils.tensorboard import SummaryWriter
        except ImportError:
            raise ValueError(
                "--tensorboard needs a package: run `pip install tensorboard`"
            ) from None
        self._writer = SummaryWriter(str(log_dir / "swarm"), flush_secs=5)
        self._step, self._due_at = 0, 0.0

    def write(self, status: Status) -> None:
        """Add a point to each curve, if the swarm has moved on and the last is not too recent."""
        if status.swarm_step != self._step and time.monotonic() >= self._due_at:
            self._step, self._due_at = status.swarm_step, time.monotonic() + _SECONDS
            for tag, value in swarm_status.scalars(status).items():
                self._writer.add_scalar(tag, value, status.swarm_step)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_exception: object) -> None:
        self._writer.close()
