"""Hugging Face's Accelerate."""

import os
from typing import Any

from accelerate import Accelerator
from torch import nn
from torch.optim import Optimizer

from ..optimizer import DecentralizedOptimizer
from . import clock, nodes
from .settings import Settings, built


def refuse_own_parallelism(accelerator: Accelerator) -> None:
    kind = accelerator.distributed_type.value
    if kind != "NO" and not kind.startswith("MULTI_"):
        raise ValueError(
            f"the trainer is set up for {kind}, which would send every gradient between all "
            "ranks: launch it as for DDP. For sharded sites, see docs/distributed.md"
        )


class GossipAccelerator(Accelerator):
    """An `accelerate.Accelerator` that gossips in place of all-reduce, with one optimizer.

    It also takes the keyword arguments of `DecentralizedOptimizer`, such as `algorithm` and
    `swarm`. `save_state` and `load_state` resume every node, and `save_model` writes the mean of
    all. Every rank has to call them. Evaluate inside `gossip.averaged()`.
    """

    def __init__(self, *arguments: Any, **options: Any) -> None:
        self._settings = Settings(options)
        self._gossip: DecentralizedOptimizer | None = None
        self._candidates: list[nn.Module] = []
        self._wrapper: Any = None
        super().__init__(*arguments, **options)
        refuse_own_parallelism(self)
        if self._settings.in_swarm and self.dataloader_config.data_seed is None:
            self.dataloader_config.data_seed = self._settings.data_seed
            self.dataloader_config.use_seedable_sampler = True

    @property
    def gossip(self) -> DecentralizedOptimizer:
        """The optimizer itself, for `averaged()`, `stats()` and the like, once it is prepared."""
        return built(self._gossip, "pass a model and its optimizer to prepare() first")

    def prepare(self, *things: Any, device_placement: Any = None) -> Any:
        # The optimizer needs its models, wherever they stand among the arguments.
        places = device_placement or [None] * len(things)
        order = sorted(range(len(things)), key=lambda at: not isinstance(things[at], nn.Module))
        placed = device_placement and [places[at] for at in order]
        done = super().prepare(*(things[at] for at in order), device_placement=placed)
        return tuple(done[order.index(at)] for at in range(len(order))) if order[1:] else done

    def prepare_model(
        self, model: nn.Module, device_placement: Any = None, evaluation_mode: bool = False
    ) -> Any:
        # This gives the model its device, precision and compilation, but no DDP wrapper.
        prepared = super().prepare_model(model, device_placement, evaluation_mode=True)
        if prepared not in self._candidates:
            self._candidates.append(prepared)
        return prepared

    def prepare_optimizer(self, optimizer: Optimizer, device_placement: Any = None) -> Any:
        if optimizer is not self._wrapper:
            if self._gossip is not None:
                raise ValueError(
                    "a GossipAccelerator serves one optimizer: give that a group for each part of "
                    "the model, or call free_memory() before preparing another"
                )
            optimizer = self._gossip = self._settings.wrap(self._model_of(optimizer), optimizer)
        self._wrapper = super().prepare_optimizer(optimizer, device_placement)
        return self._wrapper

    def _model_of(self, optimizer: Optimizer) -> nn.Module:
        trained = {id(p) for group in optimizer.param_groups for p in group["params"]}
        models = [m for m in self._candidates if not trained.isdisjoint(map(id, m.parameters()))]
        if not models:
            raise ValueError("the optimizer's model was not prepared: pass both to prepare()")
        return models[0] if len(models) == 1 else nn.ModuleList(models)

    def prepare_scheduler(self, scheduler: Any) -> Any:
        if self._settings.in_swarm and self.step_scheduler_with_optimizer:
            self.gossip.register_step_pre_hook(lambda own, *_: clock.catch_up(scheduler, own))
        return super().prepare_scheduler(scheduler)

    def backward(self, *arguments: Any, **options: Any) -> None:
        if self._gossip is None and (self.num_processes > 1 or self._settings.in_swarm):
            raise RuntimeError(
                "no optimizer was prepared, so the nodes would train apart: pass it to prepare(), "
                "and step the one that this returns"
            )
        super().backward(*arguments, **options)

    def free_memory(self, *objects: Any) -> Any:
        self._gossip, self._wrapper, self._candidates = None, None, []
        return super().free_memory(*objects)

    def save_model(self, model: nn.Module, *arguments: Any, **options: Any) -> Any:
        if self._gossip is None:
            return super().save_model(model, *arguments, **options)
        with self._gossip.averaged():
            return super().save_model(model, *arguments, **options)

    def save_state(self, *arguments: Any, **options: Any) -> Any:
        if self._gossip is None:
            return super().save_state(*arguments, **options)
        with nodes.base_state_only(self.gossip):
            folder = super().save_state(*arguments, **options)
        nodes.save(folder, self.gossip)
        return folder

    def load_state(self, *arguments: Any, **options: Any) -> None:
        if self._gossip is None:
            super().load_state(*arguments, **options)
            return
        folders: list[str | os.PathLike[str]] = []  # the base may choose one
        with (
            self.register_load_state_pre_hook(lambda _models, folder: folders.append(folder)),
            nodes.base_state_only(self.gossip),
        ):
            super().load_state(*arguments, **options)
        nodes.load(folders[0], self.gossip)
