"""Supports models that FSDP2 has sharded over the ranks of a site. Each rank gossips its own shard.

A sharded parameter stays the same object, because the base optimizer refers to it, and `local`
gives access to its values. These functions leave unsharded tensors and models unchanged.
"""

from collections.abc import Iterable
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

_Value = TypeVar("_Value")

FSDP_ADVICE = (
    'shard it with fully_shard(model, mesh=mesh["within"]), and pass '
    'process_group=mesh.get_group("across"), as in docs/fsdp.md'
)


def is_sharded(tensor: Any) -> bool:
    return isinstance(tensor, Tensor) and hasattr(tensor, "device_mesh")


def local(value: Any) -> Any:
    """Return this rank's shard of a sharded tensor, without a copy, or any other value as it is."""
    if not is_sharded(value):
        return value
    with torch.no_grad():
        return value.to_local()


def local_parts(table: dict[str, Any]) -> dict[str, Any]:
    return {name: local(value) for name, value in table.items()}


def shard_like(whole: Any, part: Any) -> Any:
    """Return `part` as a sharded tensor like `whole`, if it has the shape of the local shard."""
    if not (is_sharded(whole) and isinstance(part, Tensor) and part.shape == local(whole).shape):
        return part
    return type(whole).from_local(
        part.to(whole.device),
        whole.device_mesh,
        whole.placements,
        shape=whole.shape,
        stride=whole.stride(),
    )


def reshard(model: Any) -> None:
    """Reshard a model, whose parameters stay gathered after a forward pass with no backward."""
    for module in model.modules():
        if hasattr(type(module), "reshard") and hasattr(type(module), "unshard"):
            module.reshard()


def site_of(tensors: Iterable[Tensor]) -> "Site | None":
    return next((Site(each) for each in tensors if is_sharded(each)), None)


class Site:
    """Represents the ranks over which a tensor is sharded.

    Attributes:
        name: the name of this rank's shard, which is the same at every site.
    """

    def __init__(self, tensor: Any) -> None:
        self._mesh = tensor.device_mesh
        self.ranks: list[int] = self._mesh.mesh.flatten().tolist()
        self.name = f"shard-{self.ranks.index(dist.get_rank())}-of-{len(self.ranks)}"

    def gather(self, value: _Value) -> list[_Value]:
        """Return the small `value` of every rank of the site. All of those ranks must call this."""
        values = [value]
        for dimension in range(self._mesh.ndim):
            parts: list[Any] = [None] * self._mesh.size(dimension)
            dist.all_gather_object(parts, values, self._mesh.get_group(dimension))
            values = [each for part in parts for each in part]
        return values
