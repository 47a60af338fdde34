"""Does an owner's part of a round: it turns all nodes' updates for its share into one move."""

from collections.abc import Sequence
from itertools import chain

import torch
from torch import Tensor

from ...algorithms import shared
from ...kernels import signs
from ...wire.shared_messages import FULL_COUPLING, SharedMessage
from ...wire.spans import Span
from .plan import Tile
from .state import OwnerState, Round, SharedState

_AT_ONCE = 1 << 18  # Small tiles of many nodes are unpacked together, up to so many values.


def close(
    state: SharedState, model: Sequence[Tensor], current: Round, owner: int
) -> tuple[SharedMessage, OwnerState]:
    """Return an owner's move and its next state. `model` has the shared model's tensors."""
    assert state.plan
    share, before = current.group.shares[owner], state.owned.get((current.number, owner))
    updates = [current.updates[owner][sender] for sender in state.members]
    payloads = torch.stack([update.payload for update in updates])
    uncompressed = [dict(update.exact) for update in updates]
    out, exact, after = torch.empty_like(payloads[:1]), [], OwnerState([], [])
    for number, (tile, start) in enumerate(zip(share.tiles, share.starts.tolist(), strict=True)):
        data = slice(start, start + tile.data.stop - tile.data.start)
        values = tile.region.of(model[tile.region.tensor])
        mean, energy = _moments(payloads[:, data], tile, values)
        if given := [each[tile.first] for each in uncompressed if tile.first in each]:
            exact.append(Span(tile.first, _replacement(given, values, mean, len(updates))))
            out[:, data] = 0
            for part in after:
                part.append(torch.zeros_like(mean))
            continue
        momentum, unsent = (part[number] for part in before) if before else [0 * mean] * 2
        move = shared.move(
            mean,
            energy,
            payloads[:, start].to(mean.dtype).mean() / FULL_COUPLING,
            momentum,
            unsent,
            nodes=len(updates),
            period=float(state.plan.period),
            gains=shared.gains(current.slowdowns[tile.block]),
        )
        out[:, start] = (move.coupling * FULL_COUPLING).round_()
        signs.pack(move.values[None], packed := out[:, data][:, 1:], owner, current.step)
        after.momentum.append(move.momentum)
        after.unsent.append(move.values.sub_(signs.unpack(packed, *mean.shape)[0][0]))
    return SharedMessage(out[0], exact), after


def keep(state: SharedState, group: int, owner: int, result: OwnerState) -> None:
    """Make a result the owner's state. It is copied, as replacing tensors fragments the heap."""
    if (group, owner) not in state.owned:
        state.owned[group, owner] = OwnerState(*(list(map(torch.empty_like, p)) for p in result))
    for old, new in zip(chain(*state.owned[group, owner]), chain(*result), strict=True):
        old.copy_(new)


def _moments(payloads: Tensor, tile: Tile, like: Tensor) -> tuple[Tensor, Tensor]:
    """Return the mean of the nodes' updates for a tile, and the mean of their squared norms."""
    (rows, columns), mean, energy = tile.region.shape, None, like.new_zeros(())
    for part in payloads[:, 1:].split(max(_AT_ONCE // tile.region.size, 1)):
        updates, scales = signs.unpack(part, rows, columns)
        total = updates.sum(0) if len(part) > 1 else updates[0]
        mean = total if mean is None else mean.add_(total)
        energy += scales.square().sum()
    assert mean is not None
    return mean.to(like).mul_(1 / len(payloads)), energy * (columns / len(payloads))


def _replacement(given: list[Tensor], values: Tensor, mean: Tensor, nodes: int) -> Tensor:
    """Return the mean of all nodes' values, of which some were `given` uncompressed.

    It is computed from differences, so values on which all nodes agree come back exactly.
    """
    first = given[0].to(values.dtype)
    total = (values.flatten().cpu() - first) * (nodes - len(given))
    for each in given[1:]:
        total += each - first
    return first + total / nodes + mean.flatten().cpu()
