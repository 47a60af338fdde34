"""Lets the worker thread read and replace a member's weights."""

import torch
from torch import Tensor

from ...parameters import layout
from ...parameters.layout import Table
from ...parameters.models import LocalModels
from ...parameters.vectors import Vectors
from . import weights

_THREAD_SAFE = "cpu", "cuda"  # torch may crash if two threads use MPS.
_KEPT_BYTES = 1 << 25  # A server keeps the frozen parameters if they have at most so many bytes.


class ModelView:
    """Reads the model itself, unless a copy stands in for it. Callers hold the member's lock.

    On a device that only one thread may use, each step leaves a copy in host memory. While the
    member relays, the algorithm works on a copy, since the user's code may be using the model.

    Attributes:
        is_direct: whether any thread may read the model itself.
        has_frozen: whether the model has parameters that are not gossiped.
        relayed: the copy that the algorithm works on while the member relays, or None.
    """

    def __init__(self, models: LocalModels) -> None:
        self._models, parameters = models, models.tables()[0]
        tensors = parameters | self._own_buffers()
        self.is_direct = all(each.device.type in _THREAD_SAFE for each in tensors.values())
        self.has_frozen = len(parameters) > len(models.vectors.names)
        self.relayed: Vectors | None = None
        self._relayed_vector, self._frozen_digest = torch.empty(0), b""
        self._received: Table = {}  # These buffers and frozen parameters came while it relayed.
        self._on_host: dict[str, Table] = {}
        self.refresh(frozen_too=True)

    @property
    def vectors(self) -> Vectors:
        """Return the parameters that the algorithm works on."""
        return self.relayed or self._models.vectors

    def refresh(self, *, frozen_too: bool = False) -> None:
        """In the training thread, renew the copies in host memory, if the device calls for any."""
        if self.is_direct:
            return
        models = self._models
        trained = weights.to_table(models.vectors, models.vectors.copy()[0])
        iterates = weights.copied(models.base.iterates(weights.trained(models.vectors)))
        in_training = weights.in_training_mode(models, trained | iterates)
        self._on_host = {
            "trained": {name: in_training[name] for name in trained},
            "buffers": weights.copied(self._own_buffers()),
            "others": (weights.copied(models.changed_frozen()) if frozen_too else {}) | iterates,
        }
        if frozen_too:
            with models.vectors:
                self.frozen_digest(afresh=True)

    def trained(self) -> Table:
        if self.relayed:
            return weights.to_table(self._models.vectors, self._relayed_vector)
        return weights.trained(self._models.vectors) if self.is_direct else self._on_host["trained"]

    def buffers(self) -> Table:
        return self._with_received(
            self._own_buffers() if self.is_direct else self._on_host["buffers"]
        )

    def frozen(self) -> Table:
        """Return the frozen parameters. Unless `is_direct`, only the training thread may ask."""
        return self._with_received(self._models.frozen()[0])

    def frozen_digest(self, *, afresh: bool) -> bytes:
        """Return a digest of `frozen`. Without `afresh` it may be stale, but any thread may ask."""
        if afresh:
            self._frozen_digest = weights.digest(self.frozen())
        return self._frozen_digest

    def for_the_mean(self) -> Table:
        """Return all tensors that can differ between members."""
        models, table = self._models, self.trained() | self.buffers()
        if self.relayed:
            return table
        if self.is_direct:
            iterates = models.base.iterates(weights.trained(models.vectors))
            return table | models.changed_frozen() | iterates
        return table | self._on_host["others"]

    def changing(self) -> Table:
        """Return the buffers, and the frozen parameters that have changed."""
        if self.is_direct:
            return self.buffers() | self._models.changed_frozen()
        return self.buffers() | {k: t for k, t in self._on_host["others"].items() if "#" not in k}

    def kept(self) -> Table:
        """Return what a server keeps beside the trained parameters.

        Every member can load large frozen weights for itself, as they are pretrained.
        """
        frozen = self.frozen() if self.is_direct else {}
        is_small = sum(tensor.nbytes for tensor in frozen.values()) <= _KEPT_BYTES
        return frozen | self.buffers() if frozen and is_small else self.changing()

    def take_over(self, vector: Tensor, others: Table) -> None:
        """Replace the weights. Unless the member relays, only the training thread may do so."""
        vectors = self.vectors
        for x, values in zip(vectors.views(0), vectors.shaped(vector), strict=True):
            x.copy_(values)
        if self.relayed:
            self._received |= others
        else:
            self.take_over_others(others)

    def take_over_others(self, others: Table) -> None:
        """In the training thread, replace those buffers and frozen parameters that are given."""
        for name, tensor in (self._models.frozen()[0] | self._own_buffers()).items():
            if name in others and others[name].shape == tensor.shape:
                tensor.copy_(others[name])

    def start_relaying(self) -> None:
        own = self._models.vectors
        vector = self._relayed_vector = weights.to_vector(self._models.vectors, self.trained())
        self.relayed = Vectors(own.names, [own.shaped(vector)], [], vector)

    def stop_relaying(self) -> tuple[Tensor, Table]:
        """Return the copy, as the arguments for `take_over`."""
        copy = self._relayed_vector, self._received
        self.relayed, self._relayed_vector, self._received = None, torch.empty(0), {}
        return copy

    def _own_buffers(self) -> Table:
        return layout.dense_buffers(self._models.modules[0])

    def _with_received(self, table: Table) -> Table:
        return {name: self._received.get(name, tensor) for name, tensor in table.items()}
