"""What a link rule is told of the base optimizer's updates: `Link.rates` and `Link.smoothing`.

Each update is seen through projections of the parameters from before and after it. Those stay on
their device until a turn, so that other steps need not wait for it.
"""

import numpy as np
import torch
from torch import Tensor

from ...kernels import projection, transfer
from ...kernels.runtime import Array
from ...kernels.scattered import Scattered
from ..parameters.vectors import Vectors, real
from ..state import RuleState
from . import oscillation

RATES, SMOOTHING, LEAST_SMOOTHING = "_rates", "_smoothing", "_least_smoothing"  # in `scalars`
_SCHEDULED = "_scheduled"  # in `scalars`: the rates at the latest turn, also of idle tensors
_HISTORY, _STABLE = "_history", "_stable"  # in `scalars`, for `oscillation`
_BEFORE, _UNREAD = "_before", "_unread"  # in `scratch`
_MOST_UNREAD = 64  # updates, which bounds the memory of a node that has no turns


def _projected(state: RuleState, vectors: Vectors) -> Array | Tensor:
    if (addresses := vectors.addresses()) is not None:
        place = Scattered(addresses, vectors.offsets)
        return projection.in_place(place, tuple(vectors.shapes), state.estimates)
    nodes = [[real(tensor.detach()) for tensor in row] for row in vectors.tensors]
    return projection.of_tensors(nodes, state.estimates)


def watch_update(state: RuleState, vectors: Vectors) -> None:
    """Call before each update."""
    if len(state.scratch.get(_UNREAD, ())) >= _MOST_UNREAD:
        catch_up(state)
    state.scratch[_BEFORE] = _projected(state, vectors)


def note_update(state: RuleState, vectors: Vectors) -> None:
    """Call after each update."""
    before, after = state.scratch.pop(_BEFORE), _projected(state, vectors)
    if type(before) is not type(after):  # the update has moved a parameter in memory
        before, after = torch.as_tensor(before), torch.as_tensor(after)
    with np.errstate(all="ignore"):  # the rule reports values that are not finite
        state.scratch.setdefault(_UNREAD, []).append((after - before, (after * after).sum((1, 2))))


def unread(state: RuleState) -> list[Array | Tensor]:
    """The updates since the latest turn and the model's squared norms, for `transfer.fetch`."""
    return [_stacked(side) for side in zip(*state.scratch[_UNREAD], strict=True)]


def around_update(state: RuleState, vectors: Vectors) -> list[Array | Tensor]:
    """Both of the above, for a caller that does not yet know whether this step has a turn."""
    note_update(state, vectors)
    return unread(state)


def _stacked(steps: tuple[Array | Tensor, ...]) -> Array | Tensor:
    if all(isinstance(each, np.ndarray) for each in steps):
        return np.stack(steps)
    last = torch.as_tensor(steps[-1])  # the model may have moved to another device
    return torch.stack([torch.as_tensor(each).to(last.device) for each in steps])


def note_rates(state: RuleState, vectors: Vectors, updates: Array, sizes: Array) -> None:
    """Call in a turn, with what was `unread`.

    Only a turn asks for the rates, as they may be on a device. Earlier updates go by the rates of
    the turn before, so that it makes no difference when they are read.
    """
    _advance(state, updates[:-1], sizes[:-1])
    state.scalars[_SCHEDULED] = rates = vectors.rates()
    _advance(state, updates[-1:], sizes[-1:])
    state.scalars[RATES] = rates * updates[-1].any(2)
    state.scalars[LEAST_SMOOTHING] = oscillation.least_smoothing(vectors.momenta())


def catch_up(state: RuleState) -> None:
    """Read the updates since the latest turn, so that `scalars` has all that there is to save."""
    if _UNREAD in state.scratch:
        _advance(state, *transfer.fetch(*unread(state)))


def forget(state: RuleState) -> None:
    """Drop the unread updates."""
    state.scratch.pop(_UNREAD, None)


def _advance(state: RuleState, updates: Array, sizes: Array) -> None:
    forget(state)
    scalars, shape = state.scalars, updates.shape[1:3]
    shapes = {
        _SCHEDULED: shape,
        _HISTORY: shape + oscillation.HISTORY,
        SMOOTHING: shape,
        _STABLE: shape[:1],
    }
    scalars.update({name: np.zeros(its) for name, its in shapes.items() if name not in scalars})
    for pair in zip(updates, sizes, strict=True):
        oscillation.advance(*pair, *(scalars[name] for name in shapes))
