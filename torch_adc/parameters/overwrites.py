"""Notices that the user has overwritten tensors between steps, as by loading weights.

A compressor is sized for one step's change. It would add noise as large as the weights to an
overwritten tensor, so such a tensor is sent uncompressed.
"""

from collections.abc import Sequence

import numpy as np
import torch

from ..kernels import transfer
from ..kernels.runtime import Array, compiled
from .vectors import Vectors, real

# A tensor counts as overwritten if more than `_SHARE` of its sampled values have moved by more than
# `_STEPS` median steps and by more than `_RELATIVE` of themselves, which rules out rounding. The
# median step includes the user's edits, so an edit that is made at every step does not count.
_SHARE, _STEPS, _RELATIVE = 0.25, 6, 2.0**-10
_FEW = 8  # The median of fewer values is so noisy that `_STEPS` is raised.
_KEPT = 3  # Three samples show two steps. The smaller counts, as the other may be an overwrite.


class OverwriteDetector:
    """Compares samples of the values, since an edit through `.data` leaves no other trace.

    New samples stay on their device until `take` is called, so that a step need not wait for them.

    Attributes:
        samples: the samples from the ends of the last few steps, as of the last `take`.
    """

    def __init__(self, samples: Sequence[Array] = ()) -> None:
        self.samples = samples
        self._unread: list[Array | torch.Tensor] = []
        self._offsets: list[Array | None] = []  # A sample from after a step has None.
        self._downloads: list[transfer.Download] = []  # These are of the first unread samples.

    def stop_watching(self) -> None:
        self.samples, self._unread, self._offsets, self._downloads = (), [], [], []

    def after_step(self, vectors: Vectors) -> None:
        self._unread.append(vectors.sample())
        self._offsets.append(None)

    def before_step(self, vectors: Vectors) -> None:
        if self.samples or self._unread:
            self._unread.append(vectors.sample())
            self._offsets.append(vectors.offsets)

    def fetch(self, *others: Array | torch.Tensor) -> list[Array]:
        """Copy `others` to the host together with the new samples, so that both cost one wait."""
        arrays, count = transfer.fetch(*self._unread, *others), len(self._unread)
        self._unread[:] = arrays[:count]
        return arrays[count:]

    def take(self) -> Array | None:
        """Return which of each node's tensors were overwritten since the last call, if any were."""
        return self._read(transfer.fetch(*self._unread)) if self._unread else None

    def take_late(self) -> Array | None:
        """Do what `take` would have done at the previous call, which needs no wait for a device."""
        found = self._read([each.array() for each in self._downloads])
        self._downloads = [transfer.Download(torch.as_tensor(each)) for each in self._unread]
        return found

    def _read(self, first_unread: list[Array]) -> Array | None:
        found = []
        for sample, offsets in zip(first_unread, self._offsets, strict=False):
            if offsets is None:
                self.samples = (*self.samples[1 - _KEPT :], sample)
            elif sample.tobytes() != (last := self.samples[-1]).tobytes():
                # In the first steps, the latest sample takes the place of the missing ones.
                first, second, _ = (last, last, *self.samples)[-_KEPT:]
                overwritten = np.empty(sample.shape[:2], np.bool_)
                if _find_overwritten(first, second, last, sample, offsets, overwritten):
                    found.append(overwritten)
        del self._unread[: len(first_unread)], self._offsets[: len(first_unread)]
        self._downloads = []
        return np.any(found, 0) if found else None


@compiled
def _exceeds_median(edit: float, start: Array, end: Array) -> bool:
    """Return whether `edit` is above the median of |end − start|, without sorting."""
    smaller = 0
    for k in range(len(start)):
        smaller += abs(end[k] - start[k]) < edit
    return 2 * smaller > len(start)


@compiled
def _find_overwritten(
    first: Array, second: Array, last: Array, now: Array, offsets: Array, overwritten: Array
) -> bool:
    """Fill `overwritten`, and return whether any tensor was."""
    found = False
    for row in range(now.shape[0]):
        for t in range(now.shape[1]):
            a, b, c, d = first[row, t], second[row, t], last[row, t], now[row, t]
            factor = _STEPS * max(_FEW / (offsets[t + 1] - offsets[t]), 1.0) ** 2
            far, largest = 0, 0.0
            for k in range(len(d)):
                largest = max(largest, abs(d[k] - c[k]) / factor)
            for k in range(
                len(d) if _exceeds_median(largest, a, b) or _exceeds_median(largest, b, c) else 0
            ):
                edit = abs(d[k] - c[k])
                unusual = _exceeds_median(edit / factor, a, b) or _exceeds_median(
                    edit / factor, b, c
                )
                far += unusual and edit > _RELATIVE * abs(c[k])
            overwritten[row, t] = far > _SHARE * len(d)
            found |= overwritten[row, t]
    return found


def changed_since(start: Sequence[torch.Tensor] | torch.Tensor, vectors: Vectors) -> Array | None:
    """Return which of each node's tensors differ from its row of `start`, or None if none do."""
    changed = [
        [
            not torch.equal(real(p.detach()).to(initial), initial)
            for p, initial in zip(tensors, vectors.shaped(row), strict=True)
        ]
        for tensors, row in zip(vectors.tensors, start, strict=True)
    ]
    return np.array(changed) if np.any(changed) else None
