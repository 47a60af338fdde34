"""Noticing that tensors were given new values between steps, as when weights are loaded.

A compressor is sized for one step's change. Such a jump would come out of it with noise as large
as the weights, so those tensors are sent whole instead.
"""

import numpy as np

from ...kernels.runtime import Array
from .vectors import Vectors

# A tensor has jumped if over this share of its sample has moved by more than both of the others.
_SHARE = 0.25
_STEPS = 16  # times its last move. That includes any edit, so one made at every step is no jump.
_RELATIVE = 2.0**-10  # of its value, which leaves out rounding


class Edits:
    """Compares values, since an edit through `.data` leaves no other trace.

    Attributes:
        samples: of the local nodes' tensors after the last two steps, or None if not watching.
    """

    def __init__(self, samples: tuple[Array, Array] | None = None) -> None:
        self.samples = samples

    def note(self, vectors: Vectors) -> None:
        """Call once a step has made its last change."""
        now = vectors.sample()
        self.samples = (now if self.samples is None else self.samples[1]), now

    def jumps(self, vectors: Vectors) -> Array | None:
        """Whether each node's each tensor has jumped since `note`, or None if none has."""
        if self.samples is None:
            return None
        (earlier, last), now = self.samples, vectors.sample()
        if now.tobytes() == last.tobytes():
            return None
        with np.errstate(invalid="ignore", over="ignore"):
            far = abs(now - last) > np.maximum(_STEPS * abs(last - earlier), _RELATIVE * abs(last))
        starts = vectors.sampled.starts
        jumped = np.add.reduceat(far.astype(int), starts[:-1], axis=1) > _SHARE * np.diff(starts)
        return jumped if jumped.any() else None
