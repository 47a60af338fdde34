"""Holds a member's copy of one share of the shared model, and ranks copies that differ."""

import hashlib
from collections import deque
from collections.abc import Iterable, Sequence

import numpy as np
import torch
from msgspec.structs import replace
from torch import Tensor

from ....errors import MessageError
from ....kernels import signs, transfer
from ....wire import buffers, shared_messages
from ....wire.owner_messages import ABSENT, Copy, Head, Move
from ....wire.peer_messages import is_finite
from ..plan import Group

LOGGED = 16  # So many moves are kept for members that have missed them. They are half a copy.
_UNREAD = 8  # A node that is more moves behind takes the values of the share instead.
_CLOSE = 1.5  # Two branches have about equal work if neither has so many times the other's.
_LOW_BITS = 2**32 - 1


def prevails(one: Head, other: Head) -> bool:
    """Return whether the first copy replaces the second. More work wins.

    The halves of a split swarm may have nearly equal work. The lower leader then wins, which is the
    same half in every share, so that the model is not pieced together from both.
    """
    since = max(one.since, other.since)
    less, more = sorted((one.work - since, other.work - since))
    if one.leader and other.leader not in (0, one.leader) and more < _CLOSE * less:
        return one.leader < other.leader
    return (one.work, one.digest) > (other.work, other.digest)


def _digest(pieces: Iterable[bytes | memoryview]) -> int:
    running = hashlib.sha256()
    for piece in pieces:
        running.update(piece)
    return int.from_bytes(running.digest()[:7], "little")


class ShareCopy:
    """One share of the shared model. Copies with the same `head` have the same bits.

    Attributes:
        values: each tile, as a view of the model.
        valid: whether the values are those of the member's run.
        latest: the latest move, if it is known.
        due: the swarm step at which the next round is due.
        sealed: no move is made until the swarm's clock has passed this.
        couplings: what the owner chose for each tile's next round.
        unread: the moves that the local node has yet to apply, or None if it must take `values`.
    """

    def __init__(self, number: int, group: Group, model: Sequence[Tensor]) -> None:
        self.number, self.group = number, group
        self.tiles = [tile for (tile,) in group.tiles]
        self.values = [tile.region.of(model[tile.region.tensor]) for tile in self.tiles]
        self.size = sum(tile.region.size for tile in self.tiles)
        self.nbytes = self.size * model[0].element_size()
        self.head, self.valid = Head(0, _digest(self._pieces()), 0), False
        self.latest: Move | None = None
        self.due, self.sealed, self.couplings = 0, 0, bytes(len(self.tiles))
        self.unread: list[Move] | None = []
        self._log: deque[tuple[int, Move]] = deque(maxlen=LOGGED)

    @property
    def parent(self) -> int:
        """Return what the next move has to name."""
        return self.head.digest & _LOW_BITS

    @property
    def cuts(self) -> str:
        """Return a digest of the regions of the model that the share has."""
        return f"{_digest([str([tuple(tile.region) for tile in self.tiles]).encode()]):x}"

    def interval(self, clock: int) -> float:
        """Return the swarm steps between the latest rounds, or since the last if that is more."""
        clocks = [move.clock for _, move in self._log][-4:] or [clock]
        return max((clocks[-1] - clocks[0]) / max(len(clocks) - 1, 1), clock - clocks[-1])

    def _pieces(self) -> list[memoryview]:
        return [
            each.contiguous().cpu().flatten().view(torch.uint8).numpy().data for each in self.values
        ]

    def check(self, kind: int, payload: bytes) -> None:
        """Raise MessageError unless this is the payload of an update or a move for this share."""
        slowdowns = len(self.tiles) * (kind == shared_messages.UPDATE)
        if len(payload) != self.group.nbytes + slowdowns:
            raise MessageError("its message does not fit its tiles")
        if shared_messages.unusable(
            kind, np.frombuffer(payload, np.uint8), self.group.starts
        ).any():
            raise MessageError("its message holds NaN, infinity or a value about to overflow")

    def uploaded(self, payloads: Sequence[bytes]) -> Tensor:
        """Return payloads of equal length as the rows of a tensor on the model's device."""
        rows = np.stack([np.frombuffer(payload, np.uint8) for payload in payloads])
        return transfer.upload(rows, self.values[0].device)

    def unpacked(self, move: Move) -> list[Tensor]:
        """Return the change that a move makes to each tile."""
        payload = self.uploaded([move.payload])
        return [
            signs.unpack(payload[:, tile.data][:, 1:], *tile.region.shape)[0][0]
            for tile in self.tiles
        ]

    def apply(self, move: Move) -> None:
        """Apply a move that names `parent`."""
        for values, change in zip(self.values, self.unpacked(move), strict=True):
            values += change
        head = self.head
        self._log.append((head.digest, replace(move, verdict=ABSENT)))
        digest = _digest([head.digest.to_bytes(8, "little"), move.payload])
        since = head.since if move.leader == head.leader else head.work
        self.head = Head(head.version + 1, digest, head.work + move.work, move.leader, since)
        self.latest, self.due = move, move.clock + move.wait
        self.couplings = bytes(move.payload[tile.data.start] for tile in self.tiles)
        is_read = self.unread is not None and len(self.unread) < _UNREAD
        self.unread = [*(self.unread or ()), move] if is_read else None

    def restart(self, work: int) -> None:
        """Record that the member has set `values` itself, and that they stand for so much work."""
        self.head, self.valid = Head(self.head.version + 1, _digest(self._pieces()), work), True
        self.latest, self.due, self.sealed, self.couplings = None, 0, 0, bytes(len(self.tiles))
        self._log.clear()

    def moves_since(self, head: Head) -> tuple[Move, ...] | None:
        """Return the moves that lead from another copy to this one, if they are known."""
        digests = [*(digest for digest, _ in self._log), self.head.digest]
        if head.digest not in digests:
            return None
        return tuple(move for _, move in self._log)[digests.index(head.digest) :]

    def message_for(self, head: Head, ticket: int) -> Copy:
        """Return what makes a copy with that head equal to this one."""
        moves = self.moves_since(head)
        values = buffers.joined(self._pieces()) if moves is None else b""
        state = self.head, self.due, self.sealed, self.couplings
        return Copy(self.number, ticket, *state, moves or (), values)

    def take_values(self, message: Copy) -> None:
        """Replace the values, or raise MessageError and change nothing."""
        if len(message.values) != self.nbytes:
            raise MessageError("its weights do not fit their tiles")
        flat = torch.frombuffer(bytearray(message.values), dtype=self.values[0].dtype)
        if not is_finite(flat):
            raise MessageError("its weights hold NaN or infinity")
        pieces = flat.split([each.numel() for each in self.values])
        for values, piece in zip(self.values, pieces, strict=True):
            values.copy_(piece.view(values.shape))
        self.head, self.latest, self.unread = message.head, None, None
        self._log.clear()

    def confirm(self, message: Copy) -> None:
        """Take the rest of a message, once the values are those of its head."""
        self.head, self.valid = message.head, True
        self.due, self.sealed, self.couplings = message.due, message.sealed, message.couplings
