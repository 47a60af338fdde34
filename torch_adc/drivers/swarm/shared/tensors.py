"""Fetches the buffers and frozen parameters of a run, except those that the member already has."""

from collections.abc import Sequence
from typing import Protocol

import torch

from ....errors import MessageError
from ....parameters.frozen import fingerprint
from ....parameters.layout import Table
from ....wire import records
from ....wire.owner_messages import TensorRequest, Tensors
from .. import weights

_REQUESTED_BYTES = 1 << 20  # A request is for one tensor, or for several of up to so many bytes.
_IN_FLIGHT = 2  # A link has so many requests at a time, so that it is never idle.


class OtherTensors(Protocol):
    """What a member holds beside the trained parameters. `ModelView` describes the methods."""

    is_direct: bool

    def buffers(self) -> Table: ...

    def frozen(self) -> Table: ...

    def frozen_digest(self, *, afresh: bool) -> bytes: ...

    def kept(self) -> Table: ...


class TensorFetch:
    """Spreads requests over the links that have room, and repeats those whose link is lost.

    Attributes:
        received: the tensors that have come, until the model takes them over.
        done, total: the bytes that were requested and answered, and those of all requests.
        is_unchecked: whether a server has answered for tensors that it does not keep.
    """

    def __init__(self) -> None:
        self.received: Table = {}
        self.done = self.total = 0
        self.is_unchecked = False
        self._unsent: list[tuple[TensorRequest, int]] = []
        self._sent: dict[int, list[tuple[TensorRequest, int] | None]] = {}

    @property
    def is_done(self) -> bool:
        return self.done == self.total

    def cancel(self) -> None:
        """Ignore the answers that are on their way."""
        self.received, self._unsent, self.done, self.total = {}, [], 0, 0
        self.is_unchecked = False
        self._sent = {link: [None] * len(requests) for link, requests in self._sent.items()}

    def begin(self, buffers: Table, frozen: Table) -> None:
        """The buffers all come from one member, since they may only make sense together."""
        tables = [buffers, {}]
        for name, tensor in frozen.items():
            if tables[-1] and _nbytes(tables[-1]) + tensor.nbytes > _REQUESTED_BYTES:
                tables.append({})
            tables[-1][name] = tensor
        self._unsent = [
            (TensorRequest({name: fingerprint(t) for name, t in table.items()}), _nbytes(table))
            for table in filter(None, tables)
        ]
        self.total = sum(size for _, size in self._unsent)

    def requests(self, links: Sequence[int]) -> list[tuple[int, TensorRequest]]:
        """Return what to send now. A request on any other link is made again."""
        for link in self._sent.keys() - set(links):
            self._unsent += filter(None, self._sent[link])
            self._sent[link] = [None] * len(self._sent[link])
        found = []
        for depth in range(_IN_FLIGHT):
            for link in links:
                if self._unsent and len(self._sent.setdefault(link, [])) <= depth:
                    self._sent[link].append(request := self._unsent.pop())
                    found.append((link, request[0]))
        return found

    def remove_link(self, link: int) -> None:
        self._unsent += filter(None, self._sent.pop(link, ()))

    def on_answer(self, link: int, answer: Tensors) -> None:
        table = table_in(answer.table)
        if not self._sent.get(link):
            raise MessageError("it sent tensors that were not asked for")
        if request := self._sent[link].pop(0):
            self.received |= {k: v for k, v in table.items() if k in request[0].fingerprints}
            self.done += request[1]
            self.is_unchecked |= answer.lacking


def table_in(data: bytes) -> Table:
    table = records.loads(data)
    if not isinstance(table, dict) or not all(
        isinstance(name, str) and torch.is_tensor(each) for name, each in table.items()
    ):
        raise MessageError("its tensors are malformed")
    return table


def answer(request: TensorRequest, own: Table, is_server: bool) -> Tensors:
    """Return those of the member's tensors that the asker lacks. No fingerprint is a match."""
    asked = {name: own[name] for name in request.fingerprints if name in own}
    lacking = {
        k: t for k, t in asked.items() if (fingerprint(t) or None) != request.fingerprints[k]
    }
    unchecked = is_server and len(asked) < len(request.fingerprints)
    return Tensors(records.dumps(weights.copied(lacking)), unchecked)


def _nbytes(table: Table) -> int:
    return max(sum(tensor.nbytes for tensor in table.values()), 1)
