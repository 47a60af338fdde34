"""Does a node's part of a round: it makes the update, and later applies the owners' moves."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ...algorithms import shared
from ...kernels import signs
from ...kernels.rounding import NotFinite
from ...kernels.runtime import Array
from ...kernels.transfer import Download
from ...parameters.models import LocalModels
from ...parameters.vectors import Vectors
from ...wire import shared_messages
from ...wire.shared_messages import FULL_COUPLING, UPDATE
from ...wire.spans import Span
from .plan import Group, Region, Share
from .state import Round, SharedState
from .updates import BaseSettings, Block, make_update, pack

_ALIGNMENT = 16  # So many values fill a cache line.


def begin(state: SharedState, models: LocalModels, number: int, first: int) -> Round:
    """Make the updates for a group of the local nodes, whose numbers begin at `first`.

    Each node also gives up the early part of its difference.
    """
    assert state.plan
    group, vectors, like = state.plan.groups[number], models.vectors, models.like
    nodes, model = range(vectors.shape[0]), vectors.shaped(state.model)
    x = [vectors.in_place(row) for row in nodes]
    settings = BaseSettings.of(models, float(state.plan.period), state.slowdown)
    slowdowns = [state.slowdown if settings.is_sgd(block) else None for block in group.blocks]
    # Until the owners have chosen, only an optimizer with bounded steps is coupled.
    allowed = _chosen_couplings(state, number) or [float(each is None) for each in slowdowns]
    gains = settings.copy_gains[[block.tensor for block in group.blocks]]
    allowed = (allowed / gains).tolist()
    exact = _take_overwritten(state, group, x)
    payload = like.new_empty(len(nodes), group.nbytes, dtype=torch.uint8)
    couplings, held = like.new_zeros(len(nodes), len(group.blocks)), []
    for b, block in enumerate(group.blocks):
        differences, updates = (_aligned(like, len(nodes), block) for _ in range(2))
        for row in nodes:
            own, buffers = block.of(x[row][block.tensor]), (differences[row], updates[row])
            if exact[row, b]:
                differences[row].copy_(own)
                updates[row] = differences[row] * 0  # This keeps a NaN, which is then refused.
            else:
                values = own, block.of(model[block.tensor]), couplings[row, b].fill_(allowed[b])
                make_update(models, settings, Block(row, block, *values, *buffers))
        for tile in group.tiles[b]:
            factors = pack(tile, updates, couplings[:, b], payload, first, state.step)
            for row in exact[:, b].nonzero()[0].tolist():
                factors[row] = 1
            tile.within(differences).mul_(factors.unsqueeze(2))
        held.append(differences)
    begun = Round(
        step=state.step,
        number=number,
        payload=payload,
        held=held,
        couplings=couplings,
        exact=exact,
        slowdowns=slowdowns,
        group=group,
        download=Download(payload),
    )
    if like.is_cpu:  # A device's payload is checked when it has arrived.
        checked_payload(begun, vectors)
    for row, b in np.argwhere(~exact).tolist():
        own = group.blocks[b].of(x[row][group.blocks[b].tensor])
        own.sub_(held[b][row].to(own.device))
    mean = np.average(allowed, weights=[block.size for block in group.blocks])
    state.slowdown = shared.slowdown(float(mean), len(state.members))
    return begun


def _aligned(like: Tensor, nodes: int, block: Region) -> Tensor:
    """Return a block for each node, aligned alike, as a matrix product's bits depend on that."""
    room = like.new_empty(nodes, block.size + -block.size % _ALIGNMENT)
    return room[:, : block.size].view(nodes, *block.shape)


def _chosen_couplings(state: SharedState, number: int) -> list[float]:
    """Return the coupling that the owners chose for each block, if the group has had a round."""
    if not state.plan or number not in state.applied:
        return []
    group = state.plan.groups[number]
    chosen = iter(state.applied[number].couplings.array().tolist())
    return [
        sum(next(chosen) * tile.region.size for tile in tiles) / block.size / FULL_COUPLING
        for block, tiles in zip(group.blocks, group.tiles, strict=True)
    ]


def _take_overwritten(state: SharedState, group: Group, x: Sequence[object]) -> Array:
    """Return which of each node's blocks are to be sent uncompressed, and unmark those."""
    assert state.plan
    exact = np.zeros((len(x), len(group.blocks)), bool)
    if not state.overwritten:
        return exact
    blocks = [block for each in state.plan.groups for block in each.blocks]
    state.overwritten = {
        (row, block.tensor, block.start)
        for row in range(len(x))
        for block in blocks
        if _is_overwritten(state, row, block)
    }
    for row, b in np.ndindex(exact.shape):
        key = row, group.blocks[b].tensor, group.blocks[b].start
        exact[row, b] = key in state.overwritten
        state.overwritten.discard(key)
    return exact


def _is_overwritten(state: SharedState, row: int, block: Region) -> bool:
    return any((row, block.tensor, start) in state.overwritten for start in (None, block.start))


def checked_payload(current: Round, vectors: Vectors) -> Array:
    """Return the updates on the host, or raise NotFinite if one has diverged."""
    assert current.download
    payload, group = current.download.array(), current.group
    for row, number in np.argwhere(shared_messages.unusable(UPDATE, payload, group.starts)):
        tile = [tile for tiles in group.tiles for tile in tiles][number]
        raise NotFinite(int(row), int(vectors.offsets[tile.region.tensor]))
    return payload


def exact_tiles(current: Round, row: int, share: Share) -> list[Span]:
    """Return a node's values in those tiles of a share that it sends uncompressed."""
    return [
        Span(tile.first, tile.within(current.held[tile.block][row]).flatten().cpu())
        for tile in (share.tiles if current.exact[row].any() else ())
        if current.exact[row, tile.block]
    ]


def apply(state: SharedState, vectors: Vectors, current: Round) -> Download:
    """Move the shared model and the local nodes. Return the couplings for the next round."""
    group, model, like = current.group, vectors.shaped(state.model), state.model
    x = [vectors.in_place(row) for row in range(vectors.shape[0])]
    payload = torch.cat([current.moves[owner].payload for owner in group.shares])
    exact = {first: values for move in current.moves.values() for first, values in move.exact}
    for b, (block, tiles) in enumerate(zip(group.blocks, group.tiles, strict=True)):
        before, replaced = block.of(model[block.tensor]), []
        parts = [signs.unpack(payload[None, t.data][:, 1:], *t.region.shape)[0][0] for t in tiles]
        move = (torch.cat(parts, block.axis) if len(parts) > 1 else parts[0]).to(like)
        for tile in tiles:
            if tile.first in exact:
                values = exact[tile.first].to(like).view(tile.region.shape)
                replaced.append((tile, values - tile.within(before)))
                tile.within(before).copy_(values)
        before += move
        for row, tensors in enumerate(x):
            own, change = block.of(tensors[block.tensor]), current.held[b][row]
            if _is_overwritten(state, row, block):
                if current.exact[row, b]:
                    continue
                # The move is about the old values. This gives back what was taken from new ones.
            elif current.exact[row, b]:
                change = before - change
            else:
                change = change.neg_().addcmul_(move, current.couplings[row, b])
                for tile, jump in replaced:
                    tile.within(change).add_(jump)
            own.add_(change.to(own.device))
    return Download(torch.stack([payload[start] for start in group.starts.tolist()]))
