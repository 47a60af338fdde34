"""Noticing that tensors were given new values between steps, as when weights are loaded.

A compressor is sized for one step's change. Such a jump would come out of it with noise as large
as the weights, so it is sent whole instead.
"""

from collections.abc import Sequence

import numpy as np
import torch

from ...kernels import transfer
from ...kernels.runtime import Array, compiled
from .vectors import Vectors

# A tensor has jumped if over this share of its sample has moved by more than both of the others.
_SHARE = 0.25
_STEPS = 6  # times its median move, which includes any edit: one made at every step is no jump
_FEW = 8  # values. The median of fewer is so noisy that the factor grows, as the shortfall squared.
_RELATIVE = 2.0**-10  # of its value, which leaves out rounding
_KEPT = 3  # samples. Of the two moves between them the smaller counts, as one may be a jump.


class Edits:
    """Compares values, since an edit through `.data` leaves no other trace.

    Samples stay on their device until `jumps` is asked, so that a step need not wait for them.

    Attributes:
        samples: of the local nodes' tensors after the last few steps, as of `jumps`. Empty if not
            watching.
    """

    def __init__(self, samples: Sequence[Array] = ()) -> None:
        self.samples = samples
        self._unread: list[Array | torch.Tensor] = []
        self._looks: list[Array | None] = []  # for each of those that `look` took, the offsets

    def stop_watching(self) -> None:
        self.samples, self._unread, self._looks = (), [], []

    def note(self, vectors: Vectors) -> None:
        """Call once a step has made its last change."""
        self._unread.append(vectors.sample())
        self._looks.append(None)

    def look(self, vectors: Vectors) -> None:
        """Call before a step makes its first."""
        if self.samples or self._unread:
            self._unread.append(vectors.sample())
            self._looks.append(vectors.offsets)

    def fetch(self, *others: Array | torch.Tensor) -> list[Array]:
        """As `transfer.fetch`. The samples share that wait, so that `jumps` needs none."""
        arrays, count = transfer.fetch(*self._unread, *others), len(self._unread)
        self._unread[:] = arrays[:count]
        return arrays[count:]

    def jumps(self) -> Array | None:
        """Whether any `look` since the last call saw each node's each tensor jump, or None."""
        found = []
        for sample, offsets in zip(transfer.fetch(*self._unread), self._looks, strict=True):
            if offsets is None:
                self.samples = (*self.samples[1 - _KEPT :], sample)
            elif sample.tobytes() != (last := self.samples[-1]).tobytes():
                # Where there were too few steps, the one move or the lack of any serves twice.
                first, second, _ = (last, last, *self.samples)[-_KEPT:]
                jumped = np.empty(sample.shape[:2], np.bool_)
                if _find_jumps(first, second, last, sample, offsets, jumped):
                    found.append(jumped)
        self._unread, self._looks = [], []
        return np.any(found, 0) if found else None


@compiled
def _outruns(edit: float, start: Array, end: Array) -> bool:
    """Whether `edit` is above the median move, which this finds without sorting."""
    smaller = 0
    for k in range(len(start)):
        smaller += abs(end[k] - start[k]) < edit
    return 2 * smaller > len(start)


@compiled
def _find_jumps(
    first: Array, second: Array, last: Array, now: Array, offsets: Array, jumped: Array
) -> bool:
    """Fill `jumped`, and return whether any tensor has. A loop may edit at every step."""
    found = False
    for row in range(now.shape[0]):
        for t in range(now.shape[1]):
            a, b, c, d = first[row, t], second[row, t], last[row, t], now[row, t]
            factor = _STEPS * max(_FEW / (offsets[t + 1] - offsets[t]), 1.0) ** 2
            far, largest = 0, 0.0
            for k in range(len(d)):
                largest = max(largest, abs(d[k] - c[k]) / factor)
            for k in range(len(d) if _outruns(largest, a, b) or _outruns(largest, b, c) else 0):
                edit = abs(d[k] - c[k])
                unusual = _outruns(edit / factor, a, b) or _outruns(edit / factor, b, c)
                far += unusual and edit > _RELATIVE * abs(c[k])
            jumped[row, t] = far > _SHARE * len(d)
            found |= jumped[row, t]
    return found


def changed_since(start: torch.Tensor, vectors: Vectors) -> Array | None:
    """As `Edits.jumps`, but exact, against a matrix with a row for each local node."""
    changed = [not torch.equal(p.to(piece), piece) for p, piece in vectors.pairs(start)]
    return np.reshape(changed, (len(start), -1)) if any(changed) else None
