"""Lightning."""

import contextlib
import copy
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.strategies import DDPStrategy
from torch.optim import Optimizer

from ..internals import disclaim_unscaling
from ..optimizer import DecentralizedOptimizer, unwrapped
from . import clock, nodes
from .settings import Settings, built


class GossipStrategy(DDPStrategy):
    """Lightning's `DDPStrategy`, with gossip in place of all-reduce.

    It also takes the keyword arguments of `DecentralizedOptimizer`, such as `algorithm` and
    `swarm`, and wraps what `configure_optimizers` returns. Validation and a checkpoint's
    `state_dict` are of the mean of all nodes, and `fit()` leaves that mean in the model.
    """

    optimizers: list[Any]

    def __init__(self, *arguments: Any, **options: Any) -> None:
        both = {"timeout": options["timeout"]} if "timeout" in options else {}
        self._settings = Settings(options)
        self._apart: list[DecentralizedOptimizer] = []  # while nodes have weights of their own
        self._mean_model: contextlib.ExitStack | None = None
        super().__init__(*arguments, **options, **both)

    @property
    def gossip(self) -> DecentralizedOptimizer:
        """The first optimizer, for `stats()` and the like, once fitting has begun."""
        return built(next(map(unwrapped, self.optimizers), None), "call fit() first")

    @property
    def distributed_sampler_kwargs(self) -> dict[str, Any]:
        seed = {"seed": self._settings.data_seed} if self._settings.in_swarm else {}
        return super().distributed_sampler_kwargs | seed

    def configure_ddp(self) -> None:
        pass

    def setup_optimizers(self, trainer: Trainer) -> None:
        super().setup_optimizers(trainer)
        assert self.lightning_module is not None
        self._apart = [self._settings.wrap(self.lightning_module, o) for o in self.optimizers]
        self.optimizers = list(self._apart)
        if getattr(self.precision_plugin, "scaler", None) is None:
            for optimizer in self._apart:
                disclaim_unscaling(optimizer)  # or Lightning would refuse to clip under bf16

    def optimizer_step(self, optimizer: Optimizer, *arguments: Any, **options: Any) -> Any:
        if not self._settings.in_swarm:
            return super().optimizer_step(optimizer, *arguments, **options)
        assert self.lightning_module is not None
        trainer = self.lightning_module.trainer
        end = trainer.estimated_stepping_batches
        end = end if end > 0 else float("inf")
        for each in self.lr_scheduler_configs:
            if each.interval == "step" and each.frequency == 1:
                clock.catch_up(each.scheduler, self.gossip, end)
        result = super().optimizer_step(optimizer, *arguments, **options)
        trainer.should_stop |= self.gossip.stats().swarm_step >= end
        return result

    def on_validation_start(self) -> None:
        assert self.lightning_module is not None
        if not self.lightning_module.trainer.sanity_checking:
            self._show_mean()

    def on_validation_end(self) -> None:
        self._show_own()

    def lightning_module_state_dict(self) -> dict[str, Any]:
        if not self._apart:
            return super().lightning_module_state_dict()
        self._show_mean()
        try:
            return copy.deepcopy(super().lightning_module_state_dict())
        finally:
            self._show_own()  # the optimizers' states come next

    def on_train_end(self) -> None:
        for optimizer in self._apart:
            nodes.take_the_mean(optimizer)
        self._apart = []

    def on_exception(self, exception: BaseException) -> None:
        self._show_own()
        self._apart = []
        super().on_exception(exception)

    def _show_mean(self) -> None:
        if self._mean_model is None:
            self._mean_model = contextlib.ExitStack()
            for optimizer in self._apart:
                self._mean_model.enter_context(optimizer.averaged())

    def _show_own(self) -> None:
        shown, self._mean_model = self._mean_model, None
        if shown:
            shown.close()
