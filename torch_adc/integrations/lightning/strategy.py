"""Defines `GossipStrategy`, which is the only public part of the Lightning integration."""

import contextlib
from typing import Any

from torch.optim import Optimizer

from ...internals import disable_own_unscaling
from ...optimizer import DecentralizedOptimizer, unwrapped, without_gossip
from .. import shuffling
from ..factory import OptimizerFactory, first_optimizer
from . import packages
from .fit import Fit
from .packages import DDPStrategy
from .progress import SwarmProgress, steps_in_an_epoch

_PROGRESS_KEY = "torch_adc_pace"  # Checkpoints hold `SwarmProgress.state_dict()` under this key.


class GossipStrategy(DDPStrategy):
    """Replaces Lightning's `DDPStrategy`, and gossips in place of all-reduce.

    It takes the arguments of `DDPStrategy`, and also the keyword arguments of
    `DecentralizedOptimizer`, such as `algorithm` and `swarm`. It wraps the optimizers that
    `configure_optimizers` returns, and works with the `Trainer` of both `lightning` and
    `pytorch_lightning`.

    Validation and a checkpoint's `state_dict` use the mean of all nodes, and `fit()` leaves that
    mean in the model.
    """

    optimizers: list[Any]

    def __init__(self, *arguments: Any, **options: Any) -> None:
        shared = {"timeout": options["timeout"]} if "timeout" in options else {}
        self._factory = OptimizerFactory(options)
        self._fit: Fit | None = None  # This is set while the nodes' weights differ.
        self._progress: SwarmProgress | None = None  # This belongs to the latest fit in a swarm.
        self._tuning: contextlib.ExitStack | None = None
        super().__init__(*arguments, **options, **shared)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "accelerator" and value is not None:  # A trainer sets this attribute first.
            super().__setattr__("__class__", packages.variant_for(value, type(self)))
        super().__setattr__(name, value)

    def __reduce_ex__(self, protocol: Any) -> Any:
        if declared := getattr(self, "variant_of", None):
            return packages.empty_variant, (declared,), vars(self)
        return super().__reduce_ex__(protocol)

    @property
    def gossip(self) -> DecentralizedOptimizer:
        """This is the first `DecentralizedOptimizer`, which exists once fitting has begun."""
        return first_optimizer(list(map(unwrapped, self.optimizers[:1])), "call fit() first")

    # Setting up

    def configure_ddp(self) -> None:
        pass

    def setup_optimizers(self, trainer: Any) -> None:
        super().setup_optimizers(trainer)
        factory = self._factory
        # `estimated_stepping_batches` sets the data up early, when it is used to size a scheduler.
        sized_by_data = trainer.train_dataloader is not None
        epoch = steps_in_an_epoch(trainer) if factory.in_swarm else 0
        optimizers = factory.wrap(self.lightning_module, self.optimizers, epoch)
        self.optimizers = list(optimizers)
        if getattr(self.precision_plugin, "scaler", None) is None:
            for optimizer in optimizers:
                # Otherwise Lightning would refuse to clip gradients under bf16.
                disable_own_unscaling(optimizer)
        if factory.clock:
            self._progress = SwarmProgress(trainer, factory.clock, self._progress, sized_by_data)
        self._fit = Fit(trainer, optimizers, factory.owners, self._progress)

    def process_dataloader(self, dataloader: Any) -> Any:
        if self._factory.in_swarm and self.lightning_module.trainer.training:
            shuffling.reseed(dataloader)
        return super().process_dataloader(dataloader)

    def barrier(self, *arguments: Any, **options: Any) -> None:
        if self._progress and self._fit and arguments == ("run-stage",):
            # Lightning is about to check whether any epoch is left.
            self._progress.before_training()
        super().barrier(*arguments, **options)

    # Training

    def on_train_start(self) -> None:
        if self._fit and self._fit.callbacks_removed and self._tuning is None:
            # Only a tuner removes the callbacks. Its trial steps must reach no other node.
            self._fit.mean.discard()
            self._tuning = contextlib.ExitStack()
            for owner in self._factory.owners:
                self._tuning.enter_context(without_gossip(owner))

    def training_step(self, *arguments: Any, **options: Any) -> Any:
        self._discard_mean()  # A hook may have saved a checkpoint since the batch began.
        return super().training_step(*arguments, **options)

    def backward(self, closure_loss: Any, *arguments: Any, **options: Any) -> Any:
        if self._factory.clock and not self._tuning:
            module = self.lightning_module
            self._factory.report_loss(closure_loss, module.trainer.accumulate_grad_batches)
            logs = {name: float(value) for name, value in self._factory.swarm_logs().items()}
            module.log_dict(logs, on_step=True, on_epoch=False, batch_size=1)
        return super().backward(closure_loss, *arguments, **options)

    def optimizer_step(
        self, optimizer: Optimizer, closure: Any, *arguments: Any, **options: Any
    ) -> Any:
        self._discard_mean()
        if self._fit and not self._tuning:
            if self._progress and not self._progress.may_step():
                return closure()
            self._fit.averages.before_step()
        return super().optimizer_step(optimizer, closure, *arguments, **options)

    def on_train_end(self) -> None:
        if self._fit and not self._tuning:
            self._fit.finish()
            self._end_fit()

    def on_exception(self, exception: BaseException) -> None:
        self._end_fit()
        super().on_exception(exception)

    def teardown(self) -> None:
        if self._fit and not self._tuning and self.gossip.stats().step:
            self._fit.finish()  # A fit that resumed at its end has run no training hook.
        self._end_fit()
        super().teardown()

    def _discard_mean(self) -> None:
        if self._fit:
            self._fit.mean.discard()

    def _end_tuning(self) -> None:
        tuning, self._tuning = self._tuning, None
        if tuning:
            tuning.close()

    def _end_fit(self) -> None:
        self._end_tuning()
        fit, self._fit = self._fit, None
        if fit:
            fit.close()

    # Checkpoints

    def lightning_module_state_dict(self) -> dict[str, Any]:
        if not self._fit or self._tuning:
            return super().lightning_module_state_dict()
        self._fit.swap_in_mean()
        return self._fit.mean.detached(super().lightning_module_state_dict())

    def optimizer_state(self, optimizer: Optimizer) -> Any:
        if not self._fit or not self._fit.mean.is_swapped_in:
            return super().optimizer_state(optimizer)
        with self._fit.mean.swapped_out():
            return self._fit.mean.detached(super().optimizer_state(optimizer))

    def save_checkpoint(self, checkpoint: dict[str, Any], *arguments: Any, **options: Any) -> None:
        if self._progress:
            checkpoint[_PROGRESS_KEY] = self._progress.state_dict()
        super().save_checkpoint(checkpoint, *arguments, **options)

    def load_model_state_dict(self, *arguments: Any, **options: Any) -> None:
        self._discard_mean()
        super().load_model_state_dict(*arguments, **options)

    def load_optimizer_state_dict(self, checkpoint: Any) -> None:
        self._discard_mean()
        try:
            super().load_optimizer_state_dict(checkpoint)
        finally:
            self._end_tuning()  # A tuner ends by loading the state that it saved at its start.
        if self._progress:
            self._progress.load_state_dict(checkpoint.get(_PROGRESS_KEY, {}))
