"""Hugging Face's Accelerate."""

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from accelerate import Accelerator
from accelerate.optimizer import AcceleratedOptimizer
from torch import nn
from torch.optim import Optimizer

from ..optimizer import DecentralizedOptimizer
from . import clock, nodes, shuffling
from .exports import Exports
from .settings import Settings, built


def refuse_own_parallelism(accelerator: Accelerator) -> None:
    kind = accelerator.distributed_type.value
    if kind != "NO" and not kind.startswith("MULTI_"):
        raise ValueError(
            f"the trainer is set up for {kind}, which would send every gradient between all "
            "ranks: launch it as for DDP. For sharded sites, see docs/fsdp.md"
        )


def bare(optimizer: Any) -> Any:
    """Return an optimizer without Accelerate's wrappers."""
    while isinstance(optimizer, AcceleratedOptimizer):
        optimizer = optimizer.optimizer
    return optimizer


class GossipAccelerator(Accelerator):
    """An `accelerate.Accelerator` that gossips in place of all-reduce.

    It also takes the keyword arguments of `DecentralizedOptimizer`, such as `algorithm` and
    `swarm`. `save_state` and `load_state` resume every node. `save_model` and `get_state_dict`
    give the mean of all nodes, as does `unwrap_model` after `wait_for_everyone`, and
    `end_training` leaves that mean in the model. Evaluate inside `gossip.averaged()`.
    """

    def __init__(self, *arguments: Any, **options: Any) -> None:
        self._settings = Settings(options)
        self._hooks = contextlib.ExitStack()
        self._exports = Exports()
        self._forget_what_was_prepared()
        super().__init__(*arguments, **options)
        refuse_own_parallelism(self)
        if self._settings.in_swarm and self.dataloader_config.data_seed is None:
            self.dataloader_config.data_seed = self._settings.data_seed
            self.dataloader_config.use_seedable_sampler = True

    def _forget_what_was_prepared(self) -> None:
        self._hooks.close()
        self._exports.close()
        self._settings.release()
        self._candidates: list[nn.Module] = []
        self._loaders: list[Any] = []
        self._arriving: list[Optimizer] = []  # in the present call of `prepare`
        self._wrapped: dict[Optimizer, DecentralizedOptimizer] = {}  # by base optimizer
        self._followers: list[clock.Follower] = []

    @property
    def gossip(self) -> DecentralizedOptimizer:
        """The first optimizer, for `averaged()`, `stats()` and the like, once it is prepared."""
        optimizers = list(self._wrapped.values())
        return built(optimizers, "pass a model and its optimizer to prepare() first")

    # Preparing

    def prepare(self, *things: Any, device_placement: Any = None) -> Any:
        # An optimizer needs its models and the length of an epoch, wherever they stand.
        places = device_placement or [None] * len(things)
        order = sorted(range(len(things)), key=lambda at: isinstance(things[at], Optimizer))
        placed = device_placement and [places[at] for at in order]
        self._arriving = [bare(thing) for thing in things if self._is_new(thing)]
        try:
            done = super().prepare(*(things[at] for at in order), device_placement=placed)
        finally:
            self._arriving = []
        return tuple(done[order.index(at)] for at in range(len(order))) if order[1:] else done

    def prepare_model(
        self, model: nn.Module, device_placement: Any = None, evaluation_mode: bool = False
    ) -> Any:
        # This gives the model its device, precision and compilation, but no DDP wrapper.
        with self._exports.suspended():
            prepared = super().prepare_model(model, device_placement, evaluation_mode=True)
        if prepared not in self._candidates:
            self._candidates.append(prepared)
        return prepared

    def prepare_data_loader(self, *arguments: Any, **options: Any) -> Any:
        loader = super().prepare_data_loader(*arguments, **options)
        self._loaders.append(loader)
        if self._settings.joined:
            shuffling.reseed(loader)
        return loader

    def prepare_optimizer(self, optimizer: Optimizer, device_placement: Any = None) -> Any:
        if self._is_new(optimizer):
            self._wrap(self._arriving or [bare(optimizer)])
        wrapped = self._wrapped.get(bare(optimizer), bare(optimizer))
        given = optimizer if wrapped is bare(optimizer) else wrapped
        return super().prepare_optimizer(given, device_placement)

    def _is_new(self, thing: Any) -> bool:
        known = {*self._wrapped, *self._wrapped.values()}
        return isinstance(thing, Optimizer) and bare(thing) not in known

    def _wrap(self, bases: list[Optimizer]) -> None:
        if self._wrapped:
            raise ValueError(
                "a GossipAccelerator serves one optimizer, or several that come in one call of "
                "prepare(): pass them together, or call free_memory() before preparing another"
            )
        epoch = self._steps_in_an_epoch(len(bases))
        wrapped = self._settings.wrap(self._model_of(bases), bases, epoch)
        self._wrapped = dict(zip(bases, wrapped, strict=True))
        self._exports.serve(wrapped, self._settings.owners)
        for loader in self._loaders if self._settings.joined else ():
            shuffling.reseed(loader)

    def _model_of(self, bases: list[Optimizer]) -> nn.Module:
        """Return all the models that the optimizers train, as one."""
        trained = {p for base in bases for group in base.param_groups for p in group["params"]}
        models = [model for model in self._candidates if not trained.isdisjoint(model.parameters())]
        if not models:
            raise ValueError("the optimizer's model was not prepared: pass both to prepare()")
        return models[0] if len(models) == 1 else nn.ModuleList(models)

    def _steps_in_an_epoch(self, optimizers: int) -> int:
        """The first loader is taken for the training data. Returns 0 if its length is unknown."""
        try:
            return optimizers * math.ceil(len(self._loaders[0]) / self.gradient_accumulation_steps)
        except (IndexError, TypeError):
            return 0

    def prepare_scheduler(self, scheduler: Any) -> Any:
        if swarm := self._settings.clock:
            self._followers.append(follower := clock.Follower(scheduler, swarm))
            own = bare(getattr(scheduler, "optimizer", None))
            stepped = own if own in self._wrapped.values() else self._wrapped.get(own, self.gossip)
            self._hooks.enter_context(
                stepped.register_step_pre_hook(
                    lambda *_: follower.follow(self._steps_in_an_epoch(len(self._wrapped)))
                )
            )
        return super().prepare_scheduler(scheduler)

    def backward(self, *arguments: Any, **options: Any) -> None:
        if not self._wrapped and (self.num_processes > 1 or self._settings.in_swarm):
            raise RuntimeError(
                "no optimizer was prepared, so the nodes would train apart: pass it to prepare(), "
                "and step the one that this returns"
            )
        super().backward(*arguments, **options)

    def free_memory(self, *objects: Any) -> Any:
        self._forget_what_was_prepared()
        return super().free_memory(*objects)

    # Exporting the mean

    def wait_for_everyone(self) -> None:
        self._exports.at_barrier()
        super().wait_for_everyone()

    def end_training(self) -> None:
        self._exports.at_end()
        super().end_training()

    def unwrap_model(self, *arguments: Any, **options: Any) -> Any:
        self._exports.show_if_after_barrier()
        return super().unwrap_model(*arguments, **options)

    def get_state_dict(self, *arguments: Any, **options: Any) -> Any:
        self._exports.show("get_state_dict()")
        return super().get_state_dict(*arguments, **options)

    def save_model(self, *arguments: Any, **options: Any) -> Any:
        with self._exports.shown("save_model()"):
            return super().save_model(*arguments, **options)

    # Checkpoints

    def save_state(self, *arguments: Any, **options: Any) -> Any:
        if not self._wrapped:
            return super().save_state(*arguments, **options)
        with self._exports.own_weights():
            with self._base_states_only():
                folder = super().save_state(*arguments, **options)
            nodes.save(folder, *self._settings.owners)
            project = self.project_configuration
            if project.automatic_checkpoint_naming and project.total_limit is not None:
                nodes.remove_as_on_first_rank(Path(folder).parent.iterdir(), self.gossip)
        return folder

    def load_state(self, *arguments: Any, **options: Any) -> None:
        if not self._wrapped:
            super().load_state(*arguments, **options)
            return
        folders: list[nodes.Folder] = []  # the base may choose one
        with self._exports.loading():
            with (
                self.register_load_state_pre_hook(lambda _models, folder: folders.append(folder)),
                self._base_states_only(),
            ):
                super().load_state(*arguments, **options)
            nodes.load(folders[0], *self._settings.owners)
        for follower in self._followers:
            follower.restart()

    @contextlib.contextmanager
    def _base_states_only(self) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            for optimizer in self._wrapped.values():
                stack.enter_context(nodes.base_state_only(optimizer))
            yield
