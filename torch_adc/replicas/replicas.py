"""Makes copies of a model, which can be called as one."""

import copy
import logging
from typing import Any

import torch
from torch import Tensor, nn

from ..internals import tree_map
from ..parameters.layout import NodeList
from ..settings import integer
from . import batching

logger = logging.getLogger("torch_adc")


class Replicas(NodeList):
    """Holds an independent copy of a model for each node of this process, as an `nn.ModuleList`."""

    _vmap_failed: frozenset[bool] = frozenset()  # vmap has failed for these values of `training`.

    def forward(self, *inputs: Any, **options: Any) -> Any:
        """Run all replicas at once under `torch.vmap`, which is far faster for small models.

        The first dimension of each positional tensor, and of the result, has one entry for each
        replica. Other positional arguments, and all keyword arguments, go to every replica
        unchanged. Gradients and buffer updates reach each replica as they would in a loop.

        The replicas run in a loop instead if vmap cannot run them, if they change their own
        attributes, or if they differ in their settings or hooks.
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
        layers = (
            None
            if replicas[0].training in self._vmap_failed
            else batching.matching_layers(replicas)
        )
        if layers is None:
            return _run_in_loop(replicas, inputs, options)
        result, reason = batching.try_vmap(layers, inputs, options)
        if reason is not None:  # If the error is the user's own, the loop raises it again.
            result = _run_in_loop(replicas, inputs, options)
            logger.info("the replicas run in a loop, since vmap cannot run them: %s", reason)
            self._vmap_failed |= {replicas[0].training}
        return result


def _run_in_loop(replicas: list[Any], inputs: tuple[Any, ...], options: dict[str, Any]) -> Any:
    def stack(*leaves: Any) -> Any:
        if isinstance(leaves[0], Tensor):
            return torch.stack(leaves)
        return None if all(leaf is None for leaf in leaves) else list(leaves)

    outputs = [
        replica(*(each[row] if isinstance(each, Tensor) else each for each in inputs), **options)
        for row, replica in enumerate(replicas)
    ]
    return tree_map(stack, *outputs)


def replicate(model: nn.Module, n: int) -> Replicas:
    """Return n independent copies of `model`. The original is not one of them, and is not trained.

    Example:
        >>> import torch
        >>> from torch_adc import replicate
        >>> replicas = replicate(torch.nn.Linear(3, 2), 4)
        >>> replicas(torch.zeros(4, 16, 3)).shape
        torch.Size([4, 16, 2])
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"model is a {type(model).__name__}: pass an nn.Module")
    # Pruning, weight_norm and spectral_norm keep a computed weight, which deepcopy refuses.
    computed = [
        value
        for module in model.modules()
        for value in (*vars(module).values(), *module.buffers(recurse=False))
        if isinstance(value, Tensor) and not value.is_leaf
    ]
    return Replicas(
        copy.deepcopy(model, {id(value): value.detach().clone() for value in computed})
        for _ in range(integer("n", n))
    )
