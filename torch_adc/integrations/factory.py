"""Builds a trainer's decentralized optimizers from the keyword arguments that it was given."""

import inspect
import secrets
from typing import Any

import torch.distributed as dist
from torch import Tensor, nn
from torch.optim import Optimizer

from ..drivers.swarm.driver import SwarmDriver
from ..optimizer import DecentralizedOptimizer, driver_of, sharing
from ..transport.swarm import mesh_of
from .clock import SwarmClock

_NAMES = [
    name
    for name, parameter in inspect.signature(DecentralizedOptimizer).parameters.items()
    if parameter.kind is parameter.KEYWORD_ONLY
]


class OptimizerFactory:
    """Takes the arguments of `DecentralizedOptimizer` out of `options`, and builds optimizers.

    Attributes:
        data_seed: the seed of this member's order of batches in a swarm, which has no ranks to
            shard the data by.
        clock: the swarm's clock, once this member has entered a swarm.
        joined: whether this member entered a swarm that another member had started.
        owners: one optimizer for each driver that the latest call of `wrap` uses.
    """

    def __init__(self, options: dict[str, Any]) -> None:
        self._given = {name: options.pop(name) for name in _NAMES if name in options}
        self.in_swarm = self._given.get("swarm") is not None
        self.data_seed = secrets.randbits(30) if self.in_swarm else None
        self.clock: SwarmClock | None = None
        self.joined = False
        self.owners: list[DecentralizedOptimizer] = []

    def wrap(
        self, model: nn.Module, bases: list[Optimizer], epoch: int = 0
    ) -> list[DecentralizedOptimizer]:
        """Return a `DecentralizedOptimizer` for each of the base optimizers.

        Under torchrun, each gets a driver of its own. In a swarm, they all share one driver, with
        each other and with the optimizers of earlier calls.

        Args:
            epoch: the number of steps in one pass over this process's data, or 0 if that is
                unknown.
        """
        if self._given and any(isinstance(base, DecentralizedOptimizer) for base in bases):
            raise ValueError(
                f"the optimizer is a DecentralizedOptimizer already, so {min(self._given)}= "
                "would be ignored: give the trainer the base optimizer"
            )
        if not self.in_swarm:
            self.owners = [
                base
                if isinstance(base, DecentralizedOptimizer)
                else DecentralizedOptimizer(model, base, **self._given)
                for base in bases
            ]
            return list(self.owners)
        if self.owners:
            self._replace_base(model, sharing.combine(bases))
        else:
            self._enter_swarm(model, sharing.combine(bases), epoch)
        return sharing.wrap_each(self.owners[0], bases)

    def report_loss(self, loss: Any, factor: float = 1) -> None:
        """Tell any swarm of a training loss that the trainer has divided by `factor`."""
        if self.clock and isinstance(loss, Tensor) and loss.numel() == 1:
            self.owners[0].report_loss(loss.detach() * factor)

    def swarm_logs(self) -> dict[str, int]:
        """Return what a trainer adds to its own logs in a swarm."""
        if not self.clock or not isinstance(driver := driver_of(self.owners[0]), SwarmDriver):
            return {}
        return {
            "swarm_step": driver.swarm_step,
            "swarm_members": len(driver.mesh.members()),
            "swarm_bytes_sent": driver.mesh.bytes_sent,
        }

    def release(self) -> None:
        """Let the optimizers be garbage collected, unless they keep this member in its swarm."""
        if not self.in_swarm:
            self.owners = []

    def _enter_swarm(self, model: nn.Module, base: Optimizer, epoch: int) -> None:
        if dist.is_initialized() and dist.get_world_size() > 1:
            raise ValueError(
                "a trainer's processes wait for each other, which members of a swarm must not: "
                "start each member as one process, without torchrun"
            )
        mesh = mesh_of(self._given["swarm"])
        mesh.clock.epoch = epoch  # A new member replaces this with the swarm's value.
        self.owners = [DecentralizedOptimizer(model, base, **self._given)]
        self.clock, self.joined = SwarmClock(mesh.clock, self.owners[0], epoch), not mesh.founded()

    def _replace_base(self, model: nn.Module, base: Optimizer) -> None:
        (owner,) = self.owners
        if set(model.parameters()).isdisjoint(driver_of(owner).models.modules[0].parameters()):
            raise ValueError(
                "this swarm already trains another model, and cannot start again with a second "
                "one: continue with the first model, or build a new Swarm and a new trainer"
            )
        sharing.replace_base(owner, base)


def first_optimizer(
    optimizers: list[DecentralizedOptimizer], remedy: str
) -> DecentralizedOptimizer:
    if not optimizers:
        raise AttributeError(f"there is no optimizer yet: {remedy}")
    return optimizers[0]
