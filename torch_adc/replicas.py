"""Several nodes' models in one process."""

import copy
from typing import Any

import torch
from torch import Tensor, nn

from .settings import integer


class Replicas(nn.ModuleList):
    """Independent copies of a model, one for each node of this process."""

    def forward(self, *inputs: Any, **options: Any) -> Any:
        """Run all replicas at once under `torch.vmap`, which is far faster for small models.

        Positional tensors have a first dimension of one entry a replica, and so has the result.
        Other arguments, and all keyword arguments, go to every replica as they are. Gradients and
        buffer updates reach each replica as they would from a loop.
        """
        for position, value in enumerate(inputs):
            if isinstance(value, Tensor) and value.shape[:1] != (len(self),):
                raise ValueError(
                    f"input {position} has shape {tuple(value.shape)}: stack one batch for each of "
                    f"the {len(self)} replicas along the first dimension"
                )
        replicas = list(self)
        if len({replica.training for replica in replicas}) > 1:
            raise ValueError(
                "some replicas are in eval mode: call train() or eval() on all of them"
            )
        parameters, buffers = _by_name(replicas, "", {}, {})
        stacked: dict[int, Tensor] = {}  # by identity, so that tied tensors stay tied
        for tensors in (*parameters.values(), *buffers.values()):
            if id(tensors[0]) not in stacked:
                stacked[id(tensors[0])] = torch.stack(tensors)
        state = {name: stacked[id(each[0])] for name, each in (parameters | buffers).items()}

        def run(own: dict[str, Tensor], *arguments: Any) -> Any:
            return torch.func.functional_call(
                replicas[0], own, arguments, options, tie_weights=False
            )

        dims = (0, *(0 if isinstance(value, Tensor) else None for value in inputs))
        result = torch.vmap(run, dims, randomness="different")(state, *inputs)
        with torch.no_grad():
            for name, tensors in buffers.items():
                torch._foreach_copy_(tensors, state[name].unbind())
        return result


_Table = dict[str, list[Tensor]]


def _by_name(
    modules: list[Any],
    prefix: str,
    parameters: _Table,
    buffers: _Table,
    seen: set[int] | None = None,
) -> tuple[_Table, _Table]:
    """Each name's tensor in every replica. One joint walk is much faster than one a replica."""
    first, seen = modules[0], set() if seen is None else seen
    seen.add(id(first))
    for table, kind in (parameters, "_parameters"), (buffers, "_buffers"):
        for name, tensor in getattr(first, kind).items():
            if tensor is not None:
                table[prefix + name] = [getattr(module, kind)[name] for module in modules]
    for name, child in first._modules.items():
        if child is not None and id(child) not in seen:
            children = [module._modules[name] for module in modules]
            _by_name(children, f"{prefix}{name}.", parameters, buffers, seen)
    return parameters, buffers


def replicate(model: nn.Module, n: int) -> Replicas:
    """Make n independent copies of `model`, which is itself left out of training.

    Example:
        >>> replicas = replicate(nn.Linear(3, 2), 4)
        >>> replicas(torch.zeros(4, 16, 3)).shape
        torch.Size([4, 16, 2])
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"model is a {type(model).__name__}: pass an nn.Module")
    return Replicas(copy.deepcopy(model) for _ in range(integer("n", n)))
