"""Lists the tensors of the models, finds the trained ones, and refuses unusable models."""

from collections.abc import Mapping, Set
from typing import Any

import torch
from torch import Tensor, nn

from .. import shards
from ..internals import own_buffers, unsaved_buffers

Table = dict[str, Tensor]  # A table holds one node's tensors by name.


class NodeList(nn.ModuleList):
    """A module of this class holds several nodes. Any other module is a single node."""


def plain_name(name: str) -> str:
    """Return a tensor's name without the prefix that `torch.compile` adds."""
    return name.replace("_orig_mod.", "")


def parameters(model: nn.Module) -> Table:
    shards.reshard(model)
    return {plain_name(name): tensor for name, tensor in model.named_parameters()}


def buffers(model: nn.Module) -> Table:
    """Return the buffers that a state dict holds."""
    named: Table = {}
    seen = set()
    for path, module in model.named_modules():
        for name, tensor in own_buffers(module).items():
            if tensor is not None and id(tensor) not in seen:
                seen.add(id(tensor))
                if name not in unsaved_buffers(module):
                    named[plain_name(f"{path}.{name}" if path else name)] = tensor
    return named


def dense_buffers(model: nn.Module) -> Table:
    return {name: tensor for name, tensor in buffers(model).items() if not tensor.is_sparse}


def plain_state(model: nn.Module) -> dict[str, Any]:
    return {plain_name(key): shards.local(value) for key, value in model.state_dict().items()}


def identities(tables: list[Table]) -> set[int]:
    return {id(tensor) for table in tables for tensor in table.values()}


def names_of(tensors: list[Tensor], table: Table) -> list[str]:
    names = {id(tensor): name for name, tensor in table.items()}
    return [names[id(tensor)] for tensor in tensors]


def is_trainable(parameter: Tensor) -> bool:
    """Return whether an optimizer could change any of the values that this rank holds."""
    return parameter.requires_grad and shards.local(parameter).numel() > 0


def _require_dense(name: str, parameter: Tensor) -> None:
    if parameter.layout != torch.strided:
        raise ValueError(f"parameter {name} is sparse: give each node a dense one")


def can_be_gossiped(tensor: Tensor) -> bool:
    return tensor.layout == torch.strided and (tensor.is_floating_point() or tensor.is_complex())


def outline(tensors: Mapping[str, Any]) -> dict[str, str]:
    """Return each tensor's dtype and shape as text, such as "float32[3, 4]"."""
    return {
        name: f"{str(tensor.dtype).removeprefix('torch.')}{list(tensor.shape)}"
        for name, tensor in tensors.items()
        if isinstance(tensor, Tensor)
    }


def difference(ours: Any, theirs: Any) -> tuple[str, Any, Any] | None:
    """Return the first place where two nested descriptions differ, and what each has there."""
    if not isinstance(ours, dict) or not isinstance(theirs, dict):
        return None if ours == theirs else ("", ours, theirs)
    for key in ours | theirs:
        if found := difference(ours.get(key, "absent"), theirs.get(key, "absent")):
            return f"{key} {found[0]}".strip(), found[1], found[2]
    return None


def common(first: dict[str, str], second: dict[str, str]) -> dict[str, str]:
    """Return the entries that two descriptions share."""
    return {name: form for name, form in first.items() if second.get(name) == form}


def node_models(models: Any) -> list[nn.Module]:
    """Check the user's `models` argument, and return one model for each local node."""
    found = list(models) if isinstance(models, NodeList | list | tuple) else [models]
    if not found or not all(isinstance(model, nn.Module) for model in found):
        raise TypeError(
            f"models is a {type(models).__name__}: pass the nn.Module itself, or Replicas or a "
            "non-empty list of modules for several nodes"
        )
    for model in found:
        if any(isinstance(m, nn.parallel.DistributedDataParallel) for m in model.modules()):
            raise ValueError(
                "the model is wrapped in DistributedDataParallel, whose all-reduce would send "
                "every gradient in full: pass the bare model, and train that. For a site of "
                f"several devices, {shards.FSDP_ADVICE}"
            )
        for name, tensor in parameters(model).items():
            if nn.parameter.is_lazy(tensor) or tensor.is_meta:
                raise ValueError(f"parameter {name} has no values yet: run or load the model first")
            _require_dense(name, tensor)
    outlines = [outline(parameters(model) | buffers(model)) for model in found]
    for index, other in enumerate(outlines):
        if other != outlines[0] and (fault := difference(outlines[0], other)):
            raise ValueError(
                f"the models differ: {fault[0]} is {fault[1]} in model 0 and {fault[2]} in model "
                f"{index}. Make them with replicate()"
            )
    return found


def trained_names(tables: list[Table], wanted: Set[int]) -> list[str]:
    """Return the names of the trainable parameters whose `id` is `wanted`, in the models' order."""
    trained = [
        [name for name, p in table.items() if id(p) in wanted and is_trainable(p)]
        for table in tables
    ]
    for index, names in enumerate(trained):
        if odd := sorted(set(names) ^ set(trained[0])):
            has, lacks = (index, 0) if odd[0] in names else (0, index)
            raise ValueError(
                f"the base optimizer trains {odd[0]} in replica {has} but not in replica {lacks}: "
                "build it from replicas.parameters(), and freeze the same parameters in all"
            )
    if foreign := wanted - identities(tables):
        raise ValueError(
            f"the base optimizer has {len(foreign)} parameters that are in none of the models, and "
            "would never be shared: build it from the same models or replicas"
        )
    names = trained[0]
    for name in names:
        _require_dense(name, tables[0][name])
    if len({id(table[name]) for table in tables for name in names}) < len(tables) * len(names):
        raise ValueError("the replicas share trained parameters: make copies with replicate()")
    return names
