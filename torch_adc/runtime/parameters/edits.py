"""Noticing that tensors were given new values between steps, as when weights are loaded.

A compressor is sized for one step's change. Such a jump would come out of it with noise as large
as the weights, so it is sent whole instead.
"""

import numpy as np
import torch

from ...kernels.runtime import Array
from .vectors import Vectors

# A tensor has jumped if over this share of its sample has moved by more than both of the others.
_SHARE = 0.25
_STEPS = 6  # times its median move, which includes any edit: one made at every step is no jump
_RELATIVE = 2.0**-10  # of its value, which leaves out rounding
_KEPT = 3  # samples. Of the two moves between them the smaller counts, as one may be a jump.


class Edits:
    """Compares values, since an edit through `.data` leaves no other trace.

    Attributes:
        samples: of the local nodes' tensors after the last few steps. Empty if not watching.
    """

    def __init__(self, samples: tuple[Array, ...] = ()) -> None:
        self.samples = samples

    def note(self, vectors: Vectors) -> None:
        """Call once a step has made its last change."""
        self.samples = (*self.samples[1 - _KEPT :], vectors.sample())

    def jumps(self, vectors: Vectors) -> Array | None:
        """Whether each node's each tensor has jumped since `note`, or None if none has."""
        if not self.samples:
            return None
        last, now = self.samples[-1], vectors.sample()
        if now.tobytes() == last.tobytes():
            return None
        with np.errstate(invalid="ignore", over="ignore"):
            moves = np.abs(np.diff(self.samples, axis=0))
            usual = np.median(moves, axis=-1, keepdims=True).min(0) if len(moves) else 0
            far = abs(now - last) > np.maximum(_STEPS * usual, _RELATIVE * abs(last))
        jumped = far.mean(-1) > _SHARE
        return jumped if jumped.any() else None


def changed_since(start: torch.Tensor, vectors: Vectors) -> Array | None:
    """As `Edits.jumps`, but exact, against a matrix with a row for each local node."""
    changed = [not torch.equal(p.to(piece), piece) for p, piece in vectors.pairs(start)]
    return np.reshape(changed, (len(start), -1)) if any(changed) else None
