"""The arguments that a trainer takes on the optimizer's behalf."""

import inspect
import secrets
from typing import Any

import torch.distributed as dist
from torch import nn
from torch.optim import Optimizer

from ..optimizer import DecentralizedOptimizer

_NAMES = [
    name
    for name, parameter in inspect.signature(DecentralizedOptimizer).parameters.items()
    if parameter.kind is parameter.KEYWORD_ONLY
]


class Settings:
    """Takes its own out of `options`, and leaves the trainer's.

    Attributes:
        data_seed: in a swarm, where there is no rank to shard by, this member's order of batches.
    """

    def __init__(self, options: dict[str, Any]) -> None:
        self._given = {name: options.pop(name) for name in _NAMES if name in options}
        self.in_swarm = self._given.get("swarm") is not None
        self.data_seed = secrets.randbits(30) if self.in_swarm else None

    def wrap(self, model: nn.Module, base: Optimizer) -> DecentralizedOptimizer:
        if isinstance(base, DecentralizedOptimizer):
            if self._given:
                raise ValueError(
                    f"the optimizer is a DecentralizedOptimizer already, so {min(self._given)}= "
                    "would be ignored: give the trainer the base optimizer"
                )
            return base
        if self.in_swarm and dist.is_initialized() and dist.get_world_size() > 1:
            raise ValueError(
                "a trainer's processes wait for each other, which members of a swarm must not: "
                "start each member as one process, without torchrun"
            )
        return DecentralizedOptimizer(model, base, **self._given)


def built(optimizer: DecentralizedOptimizer | None, remedy: str) -> DecentralizedOptimizer:
    if optimizer is None:
        raise AttributeError(f"there is no optimizer yet: {remedy}")
    return optimizer
