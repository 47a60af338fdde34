"""Adapts Hugging Face's Accelerate."""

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
from . import clock, node_files, shuffling
from .exports import Exports
from .factory import OptimizerFactory, first_optimizer


def refuse_own_parallelism(accelerator: Accelerator) -> None:
    kind = accelerator.distributed_type.value
    if kind != "NO" and not kind.startswith("MULTI_"):
        raise ValueError(
            f"the trainer is set up for {kind}, which would send every gradient between all "
            "ranks: launch it as for DDP. For sharded sites, see docs/fsdp.md"
        )


def unwrap_accelerated(optimizer: Any) -> Any:
    """Return an optimizer without Accelerate's wrappers."""
    while isinstance(optimizer, AcceleratedOptimizer):
        optimizer = optimizer.optimizer
    return optimizer


class GossipAccelerator(Accelerator):
    """Replaces `accelerate.Accelerator`, and gossips in place of all-reduce.

    It takes the arguments of `Accelerator`, and also the keyword arguments of
    `DecentralizedOptimizer`, such as `algorithm` and `swarm`.

    `save_state` and `load_state` save and restore every node. `save_model` and `get_state_dict`
    give the mean of all nodes, and so does `unwrap_model` after `wait_for_everyone`. `end_training`
    leaves that mean in the model. To evaluate the mean, use `with accelerator.gossip.averaged()`.
    """

    def __init__(self, *arguments: Any, **options: Any) -> None:
        self._factory = OptimizerFactory(options)
        self._hooks = contextlib.ExitStack()
        self._exports = Exports()
        self._reset_prepared()
        super().__init__(*arguments, **options)
        refuse_own_parallelism(self)
        if self._factory.in_swarm and self.dataloader_config.data_seed is None:
            self.dataloader_config.data_seed = self._factory.data_seed
            self.dataloader_config.use_seedable_sampler = True

    def _reset_prepared(self) -> None:
        self._hooks.close()
        self._exports.close()
        self._factory.release()
        self._prepared_models: list[nn.Module] = []
        self._loaders: list[Any] = []
        self._new_optimizers: list[Optimizer] = []  # `prepare` is working on these.
        # This maps each base optimizer to the optimizer that wraps it.
        self._wrapped: dict[Optimizer, DecentralizedOptimizer] = {}
        self._scheduler_syncs: list[clock.SchedulerSync] = []

    @property
    def gossip(self) -> DecentralizedOptimizer:
        """This is the first prepared `DecentralizedOptimizer`, for calls such as `averaged()`."""
        optimizers = list(self._wrapped.values())
        return first_optimizer(optimizers, "pass a model and its optimizer to prepare() first")

    # Preparing

    def prepare(self, *objects: Any, device_placement: Any = None) -> Any:
        # Optimizers are prepared last, since they need their models and the length of an epoch.
        places = device_placement or [None] * len(objects)
        order = sorted(range(len(objects)), key=lambda index: isinstance(objects[index], Optimizer))
        placed = device_placement and [places[index] for index in order]
        self._new_optimizers = [unwrap_accelerated(each) for each in objects if self._is_new(each)]
        try:
            done = super().prepare(*(objects[index] for index in order), device_placement=placed)
        finally:
            self._new_optimizers = []
        return tuple(done[order.index(index)] for index in range(len(order))) if order[1:] else done

    def prepare_model(
        self, model: nn.Module, device_placement: Any = None, evaluation_mode: bool = False
    ) -> Any:
        # This gives the model its device, precision and compilation, but no DDP wrapper.
        with self._exports.suspended():
            prepared = super().prepare_model(model, device_placement, evaluation_mode=True)
        if prepared not in self._prepared_models:
            self._prepared_models.append(prepared)
        return prepared

    def prepare_data_loader(self, *arguments: Any, **options: Any) -> Any:
        loader = super().prepare_data_loader(*arguments, **options)
        self._loaders.append(loader)
        if self._factory.joined:
            shuffling.reseed(loader)
        return loader

    def prepare_optimizer(self, optimizer: Optimizer, device_placement: Any = None) -> Any:
        inner = unwrap_accelerated(optimizer)
        if self._is_new(optimizer):
            self._wrap(self._new_optimizers or [inner])
        wrapped = self._wrapped.get(inner, inner)
        given = optimizer if wrapped is inner else wrapped
        return super().prepare_optimizer(given, device_placement)

    def _is_new(self, value: Any) -> bool:
        known = {*self._wrapped, *self._wrapped.values()}
        return isinstance(value, Optimizer) and unwrap_accelerated(value) not in known

    def _wrap(self, bases: list[Optimizer]) -> None:
        if self._wrapped:
            raise ValueError(
                "a GossipAccelerator serves one optimizer, or several that come in one call of "
                "prepare(): pass them together, or call free_memory() before preparing another"
            )
        epoch = self._steps_in_an_epoch(len(bases))
        wrapped = self._factory.wrap(self._model_of(bases), bases, epoch)
        self._wrapped = dict(zip(bases, wrapped, strict=True))
        self._exports.attach(wrapped, self._factory.owners)
        for loader in self._loaders if self._factory.joined else ():
            shuffling.reseed(loader)

    def _model_of(self, bases: list[Optimizer]) -> nn.Module:
        """Return one module that holds all the models that the optimizers train."""
        trained = {p for base in bases for group in base.param_groups for p in group["params"]}
        models = [m for m in self._prepared_models if not trained.isdisjoint(m.parameters())]
        if not models:
            raise ValueError("the optimizer's model was not prepared: pass both to prepare()")
        return models[0] if len(models) == 1 else nn.ModuleList(models)

    def _steps_in_an_epoch(self, optimizers: int) -> int:
        """Return the steps in one pass over the first prepared loader, or 0 if that is unknown."""
        try:
            return optimizers * math.ceil(len(self._loaders[0]) / self.gradient_accumulation_steps)
        except (IndexError, TypeError):
            return 0

    def prepare_scheduler(self, scheduler: Any) -> Any:
        if swarm := self._factory.clock:
            self._scheduler_syncs.append(sync := clock.SchedulerSync(scheduler, swarm))
            own = unwrap_accelerated(getattr(scheduler, "optimizer", None))
            stepped = own if own in self._wrapped.values() else self._wrapped.get(own, self.gossip)
            self._hooks.enter_context(
                stepped.register_step_pre_hook(
                    lambda *_: sync.catch_up(self._steps_in_an_epoch(len(self._wrapped)))
                )
            )
        return super().prepare_scheduler(scheduler)

    def backward(self, loss: Any, **options: Any) -> None:
        if not self._wrapped and (self.num_processes > 1 or self._factory.in_swarm):
            raise RuntimeError(
                "no optimizer was prepared, so the nodes would not communicate: pass the "
                "optimizer to prepare(), and step the one that prepare() returns"
            )
        self._factory.report_loss(loss)
        super().backward(loss, **options)

    def log(self, values: dict[str, Any], *arguments: Any, **options: Any) -> None:
        super().log(self._factory.swarm_logs() | values, *arguments, **options)

    def free_memory(self, *objects: Any) -> Any:
        self._reset_prepared()
        return super().free_memory(*objects)

    # Exporting the mean

    def wait_for_everyone(self) -> None:
        self._exports.at_barrier()
        super().wait_for_everyone()

    def end_training(self) -> None:
        self._exports.at_end()
        super().end_training()

    def unwrap_model(self, *arguments: Any, **options: Any) -> Any:
        self._exports.swap_in_after_barrier()
        return super().unwrap_model(*arguments, **options)

    def get_state_dict(self, *arguments: Any, **options: Any) -> Any:
        self._exports.swap_in("get_state_dict()")
        return super().get_state_dict(*arguments, **options)

    def save_model(self, *arguments: Any, **options: Any) -> Any:
        with self._exports.swapped_in("save_model()"):
            return super().save_model(*arguments, **options)

    # Checkpoints

    def save_state(self, *arguments: Any, **options: Any) -> Any:
        if not self._wrapped:
            return super().save_state(*arguments, **options)
        with self._exports.own_weights():
            with self._base_states_only():
                folder = super().save_state(*arguments, **options)
            node_files.save(folder, *self._factory.owners)
            project = self.project_configuration
            if project.automatic_checkpoint_naming and project.total_limit is not None:
                node_files.remove_old_checkpoints(Path(folder).parent.iterdir(), self.gossip)
        return folder

    def load_state(self, *arguments: Any, **options: Any) -> None:
        if not self._wrapped:
            super().load_state(*arguments, **options)
            return
        folders: list[node_files.Folder] = []  # Accelerate may choose the folder itself.
        with self._exports.loading():
            with (
                self.register_load_state_pre_hook(lambda _models, folder: folders.append(folder)),
                self._base_states_only(),
            ):
                super().load_state(*arguments, **options)
            node_files.load(folders[0], *self._factory.owners)
        for sync in self._scheduler_syncs:
            sync.restart()

    @contextlib.contextmanager
    def _base_states_only(self) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            for optimizer in self._wrapped.values():
                stack.enter_context(node_files.base_state_only(optimizer))
            yield
