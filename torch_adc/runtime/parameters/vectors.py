"""The trained parameters of the local nodes, as the rows of a matrix."""

import operator
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ... import shards
from ...kernels import runtime, scattered, transfer
from ...kernels.runtime import Array
from ...kernels.scattered import Rows, Scattered
from ...wire import records
from ...wire.spans import Stretch
from ..base import Base
from . import layout

_SAMPLE = 32  # values of each tensor: enough to tell a quarter of them from a few
_nbytes = operator.attrgetter("nbytes")


def real(tensor: Tensor) -> Tensor:
    """The values that this rank holds, with a complex one as two."""
    tensor = shards.local(tensor)
    return torch.view_as_real(tensor) if tensor.is_complex() else tensor


def _picked(tensor: Tensor, places: Tensor) -> Tensor:
    """As `take`, which MPS lacks."""
    return tensor.reshape(-1).index_select(0, places)


class Vectors:
    """Gives an algorithm the parameters for the length of one step.

    The compiled loops work on contiguous CPU parameters of the working dtype where they lie.
    Otherwise, or on request, parameters are copied to a flat matrix, which `commit` writes back.

    Attributes:
        tensors: each local node's parameters.
        every: the same in one list, node after node.
        names: what the first node calls them.
        shapes: theirs, as real tensors.
    """

    def __init__(
        self, names: list[str], tensors: list[list[Tensor]], base: Base, like: Tensor
    ) -> None:
        self.names, self.tensors = names, tensors
        self._base, self._like = base, like.new_empty(0)
        self.every = [tensor for row in tensors for tensor in row]
        self._sharded = any(map(shards.is_sharded, self.every))
        first = self.first_node().values()
        self.shapes = [real(tensor).shape for tensor in first]
        self.offsets: Array = np.cumsum([0] + [shape.numel() for shape in self.shapes])
        self.shape = len(tensors), int(self.offsets[-1])
        self.eps = min((torch.finfo(tensor.dtype).eps for tensor in first), default=1.0)
        self._sizes = np.diff(self.offsets).tolist() * len(tensors)
        groups = {id(p): i for i, group in enumerate(base.groups()) for p in group}
        self._groups = np.array([groups.get(id(p), -1) for p in self.every]).reshape(
            len(tensors), len(names)
        )
        self._flat: Tensor | None = None
        self._picks: Tensor | None = None
        self._in_place: Scattered | None = None
        self._addresses: list[int] = []
        self._lengths = [size * like.element_size() for size in self._sizes]
        self._located = self._staged = False
        self._as_state = False  # whether torch can work on them where they lie, if the loops cannot

    def first_node(self) -> dict[str, Tensor]:
        return dict(zip(self.names, self.every, strict=False))

    def _stored(self, tensors: list[Tensor]) -> list[Tensor]:
        return list(map(shards.local, tensors)) if self._sharded else tensors

    def digest(self) -> str:
        """Of the names, dtypes and shapes, for ranks to compare."""
        return records.digest(layout.outline(self.first_node()))

    def name_of(self, column: int) -> str:
        return self.names[int(np.searchsorted(self.offsets, column, "right")) - 1]

    @property
    def nbytes(self) -> int:
        """Of one node's parameters, as they are now."""
        return sum(map(_nbytes, self._stored(self.tensors[0])))

    def stretches(self, chosen: Array | None = None) -> list[Stretch]:
        """Where the `chosen` tensors lie, by default all, in at most the working dtype."""
        found: list[Stretch] = []
        for number in range(len(self.names)) if chosen is None else chosen.nonzero()[0].tolist():
            start, stop = self.offsets[number : number + 2].tolist()
            dtype = min(
                self._like.dtype, real(self.tensors[0][number]).dtype, key=lambda d: d.itemsize
            )
            if found and found[-1][1:] == (start, dtype):
                start = found.pop().start
            found.append(Stretch(start, stop, dtype))
        return found

    def rates(self) -> Array:
        """The learning rate of each node's each tensor, or 1 if the base optimizer sets its own."""
        rates = [1.0 if rate is None else rate for rate in self._base.rates()]
        return np.array([*rates, 0.0])[self._groups]

    def momenta(self) -> Array:
        """Return the momentum of each node's each tensor."""
        return np.array([*self._base.momenta(), 0.0])[self._groups]

    def survey(self) -> bool:
        """Look anew at where and how the parameters lie. Returns whether all have their sizes."""
        self._located, dtype = True, self._like.dtype
        addresses = [
            p.data_ptr()
            for p, size in zip(self._stored(self.every), self._sizes, strict=True)
            if p.dtype is dtype and p.is_cpu and p.is_contiguous() and p.numel() == size
        ]
        if len(addresses) < len(self.every) or not runtime.use_loops(self._like):
            self._in_place, self._addresses = None, []
            self._separate()
            fitting = [real(p).numel() for p in self.every] == self._sizes
            self._as_state = fitting and all(
                p.dtype is dtype and p.device == self._like.device and p.is_contiguous()
                for p in self._stored(self.every)
            )
            return fitting
        if addresses != self._addresses:
            if self._separate():
                return self.survey()
            table = np.array(addresses, np.int64).reshape(self.shape[0], -1)
            self._in_place, self._addresses = Scattered(table, self.offsets), addresses
        return True

    def _separate(self) -> bool:
        """Give nodes their own memory if they share it, as after `vector_to_parameters`."""
        shared = False
        for tensors in zip(*self.tensors, strict=True) if self.shape[0] > 1 else ():
            if len(set(map(Tensor.data_ptr, tensors))) < len(tensors) and tensors[0].data_ptr():
                shared = True
                with torch.inference_mode(False):
                    for tensor in tensors:
                        tensor.data = tensor.data.clone()
        return shared

    def _locate(self) -> Scattered | None:
        """Where the parameters lie, if the loops can use them there.

        Each step begins with a survey. After the update, it is enough that none has moved.
        """
        if not self._located:
            stored = self._stored(self.every)
            self._located = (
                self._in_place is not None
                and list(map(Tensor.data_ptr, stored)) == self._addresses
                and list(map(_nbytes, stored)) == self._lengths
            )
        if not self._located:
            self.survey()
        return self._in_place

    def split(self, flat: Tensor) -> tuple[Tensor, ...]:
        """The part of a matrix that belongs to each node's each tensor."""
        return flat.view(-1).split(self._sizes)

    def shaped(self, row: Tensor) -> list[Tensor]:
        """One row of a matrix, as views in the parameters' shapes."""
        return list(map(Tensor.view, row.split(self._sizes[: len(self.names)]), self.shapes))

    def views(self, row: int) -> list[Tensor]:
        """A node's parameters, contiguous and in the working dtype: where they lie, if possible."""
        if self._staged or not (self._locate() or self._as_state):
            return self.shaped(self.flat()[row])
        stored = self._stored(self.tensors[row])
        return [p.detach().view(shape) for p, shape in zip(stored, self.shapes, strict=True)]

    def copy(self) -> Tensor:
        """The parameters as the rule has left them so far, in a new matrix."""
        return self.flat().clone() if self._staged else self.read(self._like.new_empty(self.shape))

    def pairs(self, flat: Tensor) -> list[tuple[Tensor, Tensor]]:
        """Each parameter, and its place in a matrix."""
        pairs = []
        for index, piece in enumerate(self.split(flat)):
            tensor = real(self.every[index].detach())
            if tensor.numel() != len(piece):
                raise RuntimeError(
                    f"parameter {self.names[index % len(self.names)]} changed its size after "
                    "wrapping: build a new DecentralizedOptimizer"
                )
            pairs.append((tensor, piece.view(tensor.shape)))
        return pairs

    def read(self, into: Tensor) -> Tensor:
        if place := self._locate():
            scattered.copy(place, into, to_flat=True)
        else:
            for tensor, piece in self.pairs(into):
                piece.copy_(tensor)
        return into

    def flat(self) -> Tensor:
        if self._flat is None:
            self._flat = self._like.new_empty(self.shape)
        if not self._staged:
            self.read(self._flat)
            self._staged = True
        return self._flat

    def addresses(self) -> Array | None:
        place = None if self._staged else self._locate()
        return place.addresses if place else None

    def rows(self) -> Rows:
        return self.flat() if self._staged else self._locate() or self.flat()

    @cached_property
    def _sampled(self) -> Array:
        """The places within each tensor. A small one has some more than once."""
        scatter = np.arange(_SAMPLE) * (5**0.5 - 1) / 2 % 1  # in step with no row length
        return (np.diff(self.offsets)[:, None] * scatter).astype(np.int64)

    def _picks_on(self, device: torch.device) -> Tensor:
        if self._picks is None or self._picks.device != device:
            self._picks = transfer.upload(self._sampled, device)
        return self._picks

    def sample(self) -> Array | Tensor:
        """Return a few values of each parameter, in the working dtype: see `transfer.fetch`."""
        shape = self.shape[0], *self._sampled.shape
        if place := self._locate():
            out = np.empty(shape, f"f{self._like.element_size()}")
            scattered.gather(place.addresses, self._sampled, out)
            return out
        device = self.every[0].device  # and not the state's, to wait for it only once
        picks = self._picks_on(device)
        parts = [
            _picked(real(tensor.detach()), pick.to(tensor.device)).to(device, self._like.dtype)
            for row in self.tensors
            for tensor, pick in zip(row, picks, strict=True)
        ]
        return torch.stack(parts).view(shape)

    def round_like_parameters(self, copy: Tensor) -> None:
        """Make a copy of the rows equal to what half-precision parameters will hold of them."""
        if self._locate() is None:
            for tensor, piece in self.pairs(copy):
                if tensor.element_size() < copy.element_size():
                    piece.copy_(piece.to(tensor.dtype))

    def commit(self) -> None:
        if place := self._locate():
            if self._staged:
                scattered.copy(place, self.flat(), to_flat=False)
            torch.autograd.graph.increment_version(self._stored(self.every))
        elif self._staged:
            for tensor, piece in self.pairs(self.flat()):
                if tensor.element_size() > piece.element_size():  # widened after wrapping
                    tensor.sub_(tensor.to(piece.dtype)).add_(piece.to(tensor.device))
                else:
                    tensor.copy_(piece)

    def release(self) -> None:
        """Forget what was seen: from here on the parameters may change or move."""
        self._located = self._staged = False


def working_type(tensors: list[Tensor], offload: bool) -> Tensor:
    """An empty tensor of the dtype, float32 at least, and on the device where state is kept."""
    double = any(real(tensor).dtype == torch.float64 for tensor in tensors)
    device = tensors[0].device if tensors[0].is_cuda and not offload else "cpu"
    return torch.empty(0, dtype=torch.float64 if double else torch.float32, device=device)
