"""Presents the trained parameters of the local nodes as the rows of a matrix."""

import operator
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor

from .. import shards
from ..kernels import runtime, scattered, transfer
from ..kernels.runtime import Array
from ..kernels.scattered import Rows, Scattered
from ..wire import records
from ..wire.spans import Stretch
from . import layout

_SAMPLE = 32  # So many values of a tensor are enough to tell whether a quarter of it has changed.
_WORDS = {1: torch.int8, 2: torch.int16, 4: torch.int32, 8: torch.int64}
_nbytes = operator.attrgetter("nbytes")


def real(tensor: Tensor) -> Tensor:
    """Return the values that this rank holds, with each complex number as two real ones."""
    tensor = shards.local(tensor)
    return torch.view_as_real(tensor) if tensor.is_complex() else tensor


def _picked(tensor: Tensor, places: Tensor) -> Tensor:
    """Do what `Tensor.take` does, which MPS lacks."""
    return tensor.reshape(-1).index_select(0, places)


class Vectors:
    """Gives an algorithm the parameters for the length of one step.

    The compiled loops work on contiguous CPU parameters of the working dtype where they lie.
    Otherwise, or on request, parameters are copied to a flat matrix, which `commit` writes back.
    Use the parameters inside `with vectors:`, since they may change or move once that block ends.

    Attributes:
        tensors: each local node's parameters.
        every: all those parameters in one list, node after node.
        names: their names in the first node.
        shapes: their shapes as real tensors.
        like: an empty tensor with the working dtype and device.
    """

    def __init__(
        self,
        names: list[str],
        tensors: list[list[Tensor]],
        groups: list[list[Tensor]],
        like: Tensor,
    ) -> None:
        self.names, self.tensors = names, tensors
        self.like = like.new_empty(0)
        self.every = [tensor for row in tensors for tensor in row]
        self._sharded = any(map(shards.is_sharded, self.every))
        first = self.first_node().values()
        self.shapes = [real(tensor).shape for tensor in first]
        self.offsets: Array = np.cumsum([0] + [shape.numel() for shape in self.shapes])
        self.shape = len(tensors), int(self.offsets[-1])
        self.eps = min((torch.finfo(tensor.dtype).eps for tensor in first), default=1.0)
        self._sizes = np.diff(self.offsets).tolist() * len(tensors)
        numbers = {id(p): i for i, group in enumerate(groups) for p in group}
        self._groups = np.array([numbers.get(id(p), -1) for p in self.every]).reshape(
            len(tensors), len(names)
        )
        self._flat: Tensor | None = None
        self._picks: Tensor | None = None
        self._in_place: Scattered | None = None
        self._addresses: list[int] = []
        self._lengths = [size * like.element_size() for size in self._sizes]
        self._located = self._staged = False
        self._viewable = False  # If the loops cannot work on them in place, torch still may.

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_exception: object) -> None:
        self._located = self._staged = False

    def first_node(self) -> dict[str, Tensor]:
        return dict(zip(self.names, self.every, strict=False))

    def _stored(self, tensors: list[Tensor]) -> list[Tensor]:
        return list(map(shards.local, tensors)) if self._sharded else tensors

    def digest(self) -> str:
        """Return a digest of the names, dtypes and shapes, for ranks to compare."""
        return records.digest(layout.outline(self.first_node()))

    def name_of(self, column: int) -> str:
        return self.names[int(np.searchsorted(self.offsets, column, "right")) - 1]

    @property
    def nbytes(self) -> int:
        """Return the size of one node's parameters in their own dtypes."""
        return sum(map(_nbytes, self._stored(self.tensors[0])))

    def stretches(self, chosen: Array | None = None) -> list[Stretch]:
        """Return the column ranges of the `chosen` tensors, by default all, with their dtypes."""
        found: list[Stretch] = []
        for number in range(len(self.names)) if chosen is None else chosen.nonzero()[0].tolist():
            start, stop = self.offsets[number : number + 2].tolist()
            own = real(self.tensors[0][number]).dtype
            dtype = own if own.itemsize < self.like.dtype.itemsize else self.like.dtype
            if found and found[-1][1:] == (start, dtype):
                start = found.pop().start
            found.append(Stretch(start, stop, dtype))
        return found

    def by_group(self, values: list[float]) -> Array:
        """Give each parameter of each node the value of its group, or 0 if it is in none."""
        return np.array([*values, 0.0])[self._groups]

    def inspect(self) -> bool:
        """Look up the parameters' addresses and dtypes, and return whether all kept their sizes."""
        self._located, dtype = True, self.like.dtype
        addresses = [
            p.data_ptr()
            for p, size in zip(self._stored(self.every), self._sizes, strict=True)
            if p.dtype is dtype and p.is_cpu and p.is_contiguous() and p.numel() == size
        ]
        if len(addresses) < len(self.every) or not runtime.use_loops(self.like):
            self._in_place, self._addresses = None, []
            self._separate()
            fitting = [real(p).numel() for p in self.every] == self._sizes
            self._viewable = fitting and all(
                p.dtype is dtype and p.device == self.like.device and p.is_contiguous()
                for p in self._stored(self.every)
            )
            return fitting
        if addresses != self._addresses:
            if self._separate():
                return self.inspect()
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
        """Return the parameters' addresses, if the compiled loops can work on them in place.

        Each step begins with `inspect`. After the update, it is enough that none has moved.
        """
        if not self._located:
            stored = self._stored(self.every)
            self._located = (
                self._in_place is not None
                and list(map(Tensor.data_ptr, stored)) == self._addresses
                and list(map(_nbytes, stored)) == self._lengths
            )
        if not self._located:
            self.inspect()
        return self._in_place

    def split(self, flat: Tensor) -> tuple[Tensor, ...]:
        """Split a matrix into one piece for each parameter of each node."""
        return flat.view(-1).split(self._sizes)

    def shaped(self, row: Tensor) -> list[Tensor]:
        """Return one row of a matrix as views in the parameters' shapes."""
        return list(map(Tensor.view, row.split(self._sizes[: len(self.names)]), self.shapes))

    def views(self, row: int) -> list[Tensor]:
        """Return a node's parameters, contiguous and in the working dtype, in place if possible."""
        if self._staged or not (self._locate() or self._viewable):
            return self.shaped(self.flat()[row])
        stored = self._stored(self.tensors[row])
        return [p.detach().view(shape) for p, shape in zip(stored, self.shapes, strict=True)]

    def in_place(self, row: int) -> list[Tensor]:
        """Return what `views` does, but in the parameters' own dtypes and on their own devices.

        That spares a flat copy of a model that is in half precision or offloaded.
        """
        own = [real(p.detach()) for p in self.tensors[row]]
        if self._staged or not all(map(Tensor.is_contiguous, own)):
            return self.shaped(self.flat()[row])
        return own

    def checksums(self) -> Tensor:
        """Return the wrapped sum of the bits of each node's tensors, which any edit changes."""
        device, sums = self.every[0].device, []
        for tensor in (real(p.detach()) for p in self.every):
            words = _WORDS[tensor.element_size()]
            sums.append(tensor.view(words).sum(dtype=words).to(device))
        return torch.stack(sums).view(self.shape[0], -1)

    def copy(self) -> Tensor:
        """Return a new matrix of the parameters, with any changes that are not yet committed."""
        return self.flat().clone() if self._staged else self.read(self.like.new_empty(self.shape))

    def pairs(self, flat: Tensor) -> list[tuple[Tensor, Tensor]]:
        """Pair each parameter with its piece of a matrix."""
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
            self._flat = self.like.new_empty(self.shape)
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
        """Return the sampled positions within each tensor. A small tensor's positions repeat."""
        scatter = np.arange(_SAMPLE) * (5**0.5 - 1) / 2 % 1  # This avoids any row length.
        return (np.diff(self.offsets)[:, None] * scatter).astype(np.int64)

    def _picks_on(self, device: torch.device) -> Tensor:
        if self._picks is None or self._picks.device != device:
            self._picks = transfer.upload(self._sampled, device)
        return self._picks

    def sample(self) -> Array | Tensor:
        """Return a few values of each parameter. They stay on its device until they are fetched."""
        shape = self.shape[0], *self._sampled.shape
        if place := self._locate():
            out = np.empty(shape, f"f{self.like.element_size()}")
            scattered.gather(place.addresses, self._sampled, out)
            return out
        device = self.every[0].device  # With offload, fetching them later needs only one wait.
        picks = self._picks_on(device)
        parts = [
            _picked(real(tensor.detach()), pick.to(tensor.device)).to(device, self.like.dtype)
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
                if tensor.element_size() > piece.element_size():  # It was widened after wrapping.
                    tensor.sub_(tensor.to(piece.dtype)).add_(piece.to(tensor.device))
                else:
                    tensor.copy_(piece)


def working_type(tensors: list[Tensor], offload: bool) -> Tensor:
    """Return an empty tensor with the dtype and device of the algorithm's state."""
    double = any(real(tensor).dtype == torch.float64 for tensor in tensors)
    device = tensors[0].device if tensors[0].is_cuda and not offload else "cpu"
    return torch.empty(0, dtype=torch.float64 if double else torch.float32, device=device)
