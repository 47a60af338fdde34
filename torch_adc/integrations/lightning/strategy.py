"""The strategy, which is all of the integration that a user sees."""

import contextlib
from typing import Any

from torch.optim import Optimizer

from ...internals import disclaim_unscaling
from ...optimizer import DecentralizedOptimizer, unwrapped, without_gossip
from .. import shuffling
from ..settings import Settings, built
from . import packages
from .fit import Fit
from .pace import Pace, steps_in_an_epoch
from .packages import DDPStrategy

_PACE = "torch_adc_pace"  # the key of `Pace.state_dict()` in a checkpoint


class GossipStrategy(DDPStrategy):
    """Lightning's `DDPStrategy`, with gossip in place of all-reduce.

    It also takes the keyword arguments of `DecentralizedOptimizer`, such as `algorithm` and
    `swarm`, and wraps what `configure_optimizers` returns. Validation and a checkpoint's
    `state_dict` are of the mean of all nodes, and `fit()` leaves that mean in the model. It serves
    the `Trainer` of `lightning` and that of `pytorch_lightning`.
    """

    optimizers: list[Any]

    def __init__(self, *arguments: Any, **options: Any) -> None:
        both = {"timeout": options["timeout"]} if "timeout" in options else {}
        self._settings = Settings(options)
        self._fit: Fit | None = None  # while nodes have weights of their own
        self._pace: Pace | None = None  # of the latest fit in a swarm
        self._search: contextlib.ExitStack | None = None
        super().__init__(*arguments, **options, **both)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "accelerator" and value is not None:  # the first that a trainer sets
            super().__setattr__("__class__", packages.suited_to(value, type(self)))
        super().__setattr__(name, value)

    def __reduce_ex__(self, protocol: Any) -> Any:
        if declared := getattr(self, "variant_of", None):
            return packages.blank, (declared,), vars(self)
        return super().__reduce_ex__(protocol)

    @property
    def gossip(self) -> DecentralizedOptimizer:
        """The first optimizer, for `stats()` and the like, once fitting has begun."""
        return built(list(map(unwrapped, self.optimizers[:1])), "call fit() first")

    # Setting up

    def configure_ddp(self) -> None:
        pass

    def setup_optimizers(self, trainer: Any) -> None:
        super().setup_optimizers(trainer)
        settings = self._settings
        sized_by_data = trainer.train_dataloader is not None  # by `estimated_stepping_batches`
        epoch = steps_in_an_epoch(trainer) if settings.in_swarm else 0
        optimizers = settings.wrap(self.lightning_module, self.optimizers, epoch)
        self.optimizers = list(optimizers)
        if getattr(self.precision_plugin, "scaler", None) is None:
            for optimizer in optimizers:
                disclaim_unscaling(optimizer)  # or Lightning would refuse to clip under bf16
        if settings.clock:
            self._pace = Pace(trainer, settings.clock, self._pace, sized_by_data)
        self._fit = Fit(trainer, optimizers, settings.owners, self._pace)

    def process_dataloader(self, dataloader: Any) -> Any:
        if self._settings.in_swarm and self.lightning_module.trainer.training:
            shuffling.reseed(dataloader)
        return super().process_dataloader(dataloader)

    def barrier(self, *arguments: Any, **options: Any) -> None:
        if self._pace and self._fit and arguments == ("run-stage",):
            self._pace.before_training()  # Lightning is about to ask whether any epoch is left
        super().barrier(*arguments, **options)

    # Training

    def on_train_start(self) -> None:
        if self._fit and self._fit.is_sidelined and self._search is None:
            # Only a tuner takes the callbacks away. Its trial steps must reach no other node.
            self._fit.mean.drop()
            self._search = contextlib.ExitStack()
            for owner in self._settings.owners:
                self._search.enter_context(without_gossip(owner))

    def training_step(self, *arguments: Any, **options: Any) -> Any:
        self._drop_mean()  # a hook may have saved a checkpoint since the batch began
        return super().training_step(*arguments, **options)

    def optimizer_step(
        self, optimizer: Optimizer, closure: Any, *arguments: Any, **options: Any
    ) -> Any:
        self._drop_mean()
        if self._fit and not self._search:
            if self._pace and not self._pace.may_step():
                return closure()
            self._fit.averages.before_step()
        return super().optimizer_step(optimizer, closure, *arguments, **options)

    def on_train_end(self) -> None:
        if self._fit and not self._search:
            self._fit.finish()
            self._end_fit()

    def on_exception(self, exception: BaseException) -> None:
        self._end_fit()
        super().on_exception(exception)

    def teardown(self) -> None:
        if self._fit and not self._search and self.gossip.stats().step:
            self._fit.finish()  # a fit that resumed at its end has run no hook of training
        self._end_fit()
        super().teardown()

    def _drop_mean(self) -> None:
        if self._fit:
            self._fit.mean.drop()

    def _end_search(self) -> None:
        search, self._search = self._search, None
        if search:
            search.close()

    def _end_fit(self) -> None:
        self._end_search()
        fit, self._fit = self._fit, None
        if fit:
            fit.close()

    # Checkpoints

    def lightning_module_state_dict(self) -> dict[str, Any]:
        if not self._fit or self._search:
            return super().lightning_module_state_dict()
        self._fit.show_mean()
        return self._fit.mean.detached(super().lightning_module_state_dict())

    def optimizer_state(self, optimizer: Optimizer) -> Any:
        if not self._fit or not self._fit.mean.showing:
            return super().optimizer_state(optimizer)
        with self._fit.mean.hidden():
            return self._fit.mean.detached(super().optimizer_state(optimizer))

    def save_checkpoint(self, checkpoint: dict[str, Any], *arguments: Any, **options: Any) -> None:
        if self._pace:
            checkpoint[_PACE] = self._pace.state_dict()
        super().save_checkpoint(checkpoint, *arguments, **options)

    def load_model_state_dict(self, *arguments: Any, **options: Any) -> None:
        self._drop_mean()
        super().load_model_state_dict(*arguments, **options)

    def load_optimizer_state_dict(self, checkpoint: Any) -> None:
        self._drop_mean()
        try:
            super().load_optimizer_state_dict(checkpoint)
        finally:
            self._end_search()  # a tuner ends by loading what it saved at its start
        if self._pace:
            self._pace.load_state_dict(checkpoint.get(_PACE, {}))
