"""Does an owner's arithmetic for one share, on updates that stand for unequal numbers of steps."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ....algorithms import shared
from ....kernels import signs, transfer
from ....kernels.runtime import Array
from ....wire.shared_messages import FULL_COUPLING
from ..plan import Tile
from .copies import ShareCopy

SLOWDOWN_UNIT = 64  # An update gives SGD's slowdown in such parts, and 0 for another optimizer.

_AT_ONCE, _SAMPLE = 1 << 18, 1 << 15  # So many values are unpacked together, and are compared.
_RISE = 0.1  # The coupling rises by at most this in a round. With late moves it would oscillate.
# If the updates undo a recent move with a cosine beyond the first, the gains fall, as far as the
# second. That happens when nodes reach their optimum while a move is still on its way.
_OVERSHOOT, _LEAST_GAIN = 0.25, 0.2
_MOST_PUSH = 2  # A long round gets at most so many times the usual momentum.


class Weighted(NamedTuple):
    """The updates of one round. Each array has an entry for each update.

    Attributes:
        payloads: has the payloads as its rows, and `slowdowns` their last bytes.
        factors: clips each update. It is 0 for one that does not count.
        parts: each update's steps over the round's `steps`, or 0 likewise.
        current: whether each update is based on the present values.
    """

    payloads: Tensor
    slowdowns: Array
    factors: Array
    parts: Array
    current: Array
    steps: int

    def weights(self) -> Array:
        """Return the weights of the updates and of their squares, without and with coupling.

        A coupled update is progress, so it counts whenever it comes, and in the energy as if it
        were of a whole round. An uncoupled one says where its node is, which is soon out of date.
        """
        factors, parts = self.factors, self.parts
        shares = parts * self.current / max(float(parts @ self.current), 1e-9)
        coupled = np.stack([factors, factors**2 / parts.clip(min=1e-9)]) / max(parts.sum(), 1)
        return np.stack([np.stack([factors, factors**2]) * shares, coupled])


def norms(copy: ShareCopy, payloads: Tensor) -> Array:
    """Return the norm of each update, which takes only its scales."""
    squares = payloads.new_zeros(len(payloads), dtype=torch.float64)
    for tile in copy.tiles:
        scales = signs.row_scales(payloads[:, tile.data][:, 1:], *tile.region.shape)
        squares.add_(scales.double().square().sum(1), alpha=tile.region.shape[1])
    return squares.sqrt().cpu().numpy()


class Mover:
    """Holds the outer momentum v and the unsent move e of each tile, for as long as it is owned.

    Both are bfloat16, whose rounding is far finer than the signs that they end up as.
    """

    def __init__(self, copy: ShareCopy, sender: int) -> None:
        self._copy, self._sender = copy, sender
        self._state = [each.new_zeros(2, *each.shape, dtype=torch.bfloat16) for each in copy.values]
        self._usual_steps = 0.0  # The momentum is that of a round of so many steps.
        self._has_chosen, self._gain = False, 1.0
        self._recent: deque[Tensor] = deque(maxlen=3)  # These are samples of the latest moves.

    def move(self, updates: Weighted, members: int) -> tuple[bytes, Tensor]:
        """Return the move's payload, and a sample of each update. So many `members` train."""
        copy, payloads, parts, steps = self._copy, updates.payloads, updates.parts, updates.steps
        like = copy.values[0]
        nodes, weight = max(int(np.count_nonzero(parts)), 1), max(float(parts.sum()), 1)
        usual = self._usual_steps or steps
        length, self._usual_steps = min(steps / usual, _MOST_PUSH), usual + (steps - usual) / 4
        scaled = updates._replace(factors=updates.factors / length).weights()
        weights = transfer.upload(scaled.astype(np.float32), like.device)
        in_coupling = transfer.upload(
            (parts / weight / FULL_COUPLING).astype(np.float32), like.device
        )
        out, stride = payloads.new_empty(1, copy.group.nbytes), -(-copy.size // _SAMPLE)
        samples, means, moves = [], [], []
        for number, tile in enumerate(copy.tiles):
            momentum, unsent = self._state[number].to(like.dtype)
            coupling = payloads[:, tile.data.start].float() @ in_coupling
            in_mean, in_energy = weights[0].lerp(weights[1], coupling)
            mean, squares, sample = _moments(payloads, tile, in_mean, stride)
            gains = _gains(updates.slowdowns[:, number], parts)
            move = shared.move(
                mean.to(like),
                squares @ in_energy,
                coupling,
                momentum,
                unsent.div_(length),
                nodes=nodes,
                period=usual * length,
                gains=gains._replace(
                    mean=gains.mean * self._gain, momentum=gains.momentum * self._gain
                ),
                weight=weight,
            )
            # One update does not show how noisy they are, and a member alone needs no correction.
            kept = copy.couplings[number] * (members > 1)
            most = kept + _RISE * FULL_COUPLING if self._has_chosen else FULL_COUPLING
            chosen = (move.coupling * FULL_COUPLING).clamp_(max=most).round_()
            out[:, tile.data.start] = chosen if nodes > 1 else kept
            values, packed = move.values.mul_(length), out[:, tile.data][:, 1:]
            signs.pack(values[None], packed, self._sender, copy.head.version)
            sent = signs.unpack(packed, *mean.shape)[0][0]
            self._state[number][0], self._state[number][1] = move.momentum, values.sub_(sent)
            samples.append(sample)
            means.append(mean.flatten()[::stride].clone())
            moves.append(sent.flatten()[::stride].clone())
        self._adapt_gain(torch.cat(means), torch.cat(moves))
        self._has_chosen = nodes > 1 or (self._has_chosen and members > 1)
        return transfer.Download(out).array().tobytes(), torch.cat(samples, 1)

    def _adapt_gain(self, mean: Tensor, move: Tensor) -> None:
        """The latest move does not count, since the nodes have hardly stepped since it came."""
        if earlier := list(self._recent)[:-1]:
            cosine = float(
                torch.cosine_similarity(torch.stack(earlier), mean[None], eps=1e-30).min()
            )
            self._gain = min(max(self._gain * math.exp(cosine + _OVERSHOOT), _LEAST_GAIN), 1)
        self._recent.append(move)


def _gains(slowdowns: Array, parts: Array) -> shared.Gains:
    """Return the gains for the kind of base optimizer that most of the steps were taken with."""
    under_sgd = parts * (slowdowns > 0)
    if 2 * under_sgd.sum() <= parts.sum():
        return shared.gains(None)
    slowdown = float(under_sgd @ slowdowns / under_sgd.sum()) / SLOWDOWN_UNIT
    return shared.gains(min(slowdown, shared.MOST_SLOWDOWN))


def _moments(
    payloads: Tensor, tile: Tile, weights: Tensor, stride: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the weighted sum of a tile's updates, and the squared norm and a sample of each."""
    (rows, columns), count = tile.region.shape, max(_AT_ONCE // tile.region.size, 1)
    total, squares, samples = weights.new_zeros(rows * columns), [], []
    for part, its_weights in zip(payloads.split(count), weights.split(count), strict=True):
        updates, scales = signs.unpack(part[:, tile.data][:, 1:], rows, columns)
        total.addmv_(updates.flatten(1).T, its_weights)
        squares.append(scales.square().sum(1))
        samples.append(updates.flatten(1)[:, ::stride].contiguous())
    return total.view(rows, columns), torch.cat(squares) * columns, torch.cat(samples)
