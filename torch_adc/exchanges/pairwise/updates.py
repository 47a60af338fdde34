"""Measures the base optimizer's updates, for `Link.rates` and `Link.smoothing`.

Each update is seen through projections of the parameters from before and after it. Those stay on
their device until a turn, so that other steps need not wait for the device.
"""

import numpy as np
import torch
from torch import Tensor

from ...kernels import projection, transfer
from ...kernels.runtime import Array
from ...kernels.scattered import Scattered
from ...parameters.models import LocalModels
from ...parameters.vectors import Vectors, real
from . import oscillation

# These keys of the exchange's `scalars` are in checkpoints. `_SCHEDULED` has the learning rates at
# the latest turn, including those of the idle tensors for which `RATES` has 0.
RATES, SMOOTHING, LEAST_SMOOTHING = "_rates", "_smoothing", "_least_smoothing"
_SCHEDULED, _HISTORY, _STABLE = "_scheduled", "_history", "_stable"
_MOST_UNREAD = 64  # This many updates bound the memory of a node that has no turns.

Scalars = dict[str, Array]


class UpdateMonitor:
    """Keeps the projected updates since the latest turn, and reads them into `scalars`."""

    def __init__(self) -> None:
        self._before: Array | Tensor = np.empty(0)
        self._unread: list[tuple[Array | Tensor, Array | Tensor]] = []

    def before_update(self, vectors: Vectors, scalars: Scalars) -> None:
        if len(self._unread) >= _MOST_UNREAD:
            self.flush(scalars)
        self._before = _projected(vectors)

    def after_update(self, vectors: Vectors) -> None:
        before, after = self._before, _projected(vectors)
        if type(before) is not type(after):  # The update has moved a parameter in memory.
            before, after = torch.as_tensor(before), torch.as_tensor(after)
        with np.errstate(all="ignore"):  # The algorithm reports values that are not finite.
            self._unread.append((after - before, (after * after).sum((1, 2))))

    def read(self, models: LocalModels, scalars: Scalars, *others: Tensor) -> list[Array]:
        """Bring `scalars` up to date for a turn. Return `others`, fetched in the same wait.

        Only a turn asks for the learning rates, as they may be on a device. Earlier updates go by
        the rates of the turn before, so that it makes no difference when they are read.
        """
        updates, sizes, *fetched = models.overwrites.fetch(*self._take(), *others)
        _advance(scalars, updates[:-1], sizes[:-1])
        scalars[_SCHEDULED] = rates = models.rates()
        _advance(scalars, updates[-1:], sizes[-1:])
        scalars[RATES] = rates * updates[-1].any(2)
        momenta = models.vectors.by_group(models.base.momenta())
        scalars[LEAST_SMOOTHING] = oscillation.least_smoothing(momenta)
        return fetched

    def flush(self, scalars: Scalars) -> None:
        """Read the updates since the latest turn, so that `scalars` has all there is to save."""
        if self._unread:
            _advance(scalars, *transfer.fetch(*self._take()))

    def _take(self) -> list[Array | Tensor]:
        unread, self._unread = self._unread, []
        return [_stacked(steps) for steps in zip(*unread, strict=True)]


def _projected(vectors: Vectors) -> Array | Tensor:
    if (addresses := vectors.addresses()) is not None:
        place = Scattered(addresses, vectors.offsets)
        return projection.in_place(place, tuple(vectors.shapes), vectors.like)
    nodes = [[real(tensor.detach()) for tensor in row] for row in vectors.tensors]
    return projection.of_tensors(nodes, vectors.like)


def _stacked(steps: tuple[Array | Tensor, ...]) -> Array | Tensor:
    if all(isinstance(each, np.ndarray) for each in steps):
        return np.stack(steps)
    last = torch.as_tensor(steps[-1])  # The model may have moved to another device.
    return torch.stack([torch.as_tensor(each).to(last.device) for each in steps])


def _advance(scalars: Scalars, updates: Array, sizes: Array) -> None:
    shape = updates.shape[1:3]
    shapes = {
        _SCHEDULED: shape,
        _HISTORY: shape + oscillation.HISTORY,
        SMOOTHING: shape,
        _STABLE: shape[:1],
    }
    scalars.update({name: np.zeros(its) for name, its in shapes.items() if name not in scalars})
    for pair in zip(updates, sizes, strict=True):
        oscillation.advance(*pair, *(scalars[name] for name in shapes))
