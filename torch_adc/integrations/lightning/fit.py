"""Decides when the model holds the mean of all nodes during one call of `fit()`."""

import functools
from typing import Any

from ...optimizer import DecentralizedOptimizer, driver_of
from .. import ranks
from ..hooks import is_user_defined
from ..mean import MeanModel
from .packages import package_of
from .progress import SwarmProgress
from .weight_averaging import AveragedCopies


class _Hooks:
    """Implements a callback that runs before all others, which a strategy's own hooks cannot do."""

    def __init__(self, fit: "Fit", progress: SwarmProgress | None) -> None:
        self._fit, self._progress = fit, progress
        self._mean_each_epoch = self._validation_begins = False

    def on_train_start(self, trainer: Any, module: Any) -> None:
        self._fit.mean.discard()
        wanted = any(is_user_defined(c, "on_train_epoch_end") for c in [module, *trainer.callbacks])
        self._mean_each_epoch = any(self._fit.all_gather(wanted))

    def on_train_epoch_start(self, *_arguments: Any) -> None:
        self._fit.mean.discard()

    def on_train_batch_start(self, *_arguments: Any) -> None:
        self._fit.mean.discard()
        if self._progress:
            self._progress.before_batch()

    def on_train_batch_end(self, *_arguments: Any) -> None:
        if self._progress:
            self._progress.after_batch()

    def on_validation_start(self, trainer: Any, _module: Any) -> None:
        self._validation_begins = not trainer.sanity_checking
        if self._validation_begins:
            self._fit.swap_in_mean()

    def on_validation_batch_start(self, *_arguments: Any, **_options: Any) -> None:
        if self._validation_begins:  # By now, every callback has swapped its own weights in.
            self._validation_begins = False
            self._fit.mean.average_edits()

    def on_train_epoch_end(self, *_arguments: Any) -> None:
        if self._mean_each_epoch:
            self._fit.swap_in_mean()
        if self._progress:
            self._progress.after_epoch()

    def on_train_end(self, *_arguments: Any) -> None:
        if self._progress:
            self._progress.close()
        self._fit.swap_in_mean()


class _AfterAverages:
    """Implements a callback that runs after those that average the weights over time."""

    def __init__(self, averages: AveragedCopies) -> None:
        self._averages = averages

    def on_train_batch_end(self, *_arguments: Any) -> None:
        self._averages.after_update()


@functools.cache
def _callback_class(body: type, base: type) -> type:
    return type(f"Gossip{body.__name__.lstrip('_')}", (body, base), {})


class Fit:
    """Manages the mean model and the added callbacks during one call of `fit()`.

    Once the mean is in the model, it stays there until the next training batch. So a validation,
    the checkpoint after it and the hooks around them all see the same weights, and the mean is
    computed only once.
    """

    def __init__(
        self,
        trainer: Any,
        optimizers: list[DecentralizedOptimizer],
        owners: list[DecentralizedOptimizer],
        progress: SwarmProgress | None,
    ) -> None:
        self._trainer, self._driver, self._progress = trainer, driver_of(owners[0]), progress
        self.mean = MeanModel(optimizers, owners)
        self.averages = AveragedCopies(trainer, owners[0], self.mean, in_swarm=progress is not None)
        base, callbacks = package_of(trainer).Callback, list(trainer.callbacks)
        self._callbacks = [_callback_class(_Hooks, base)(self, progress)]
        if self.averages.callbacks:
            self._callbacks.append(_callback_class(_AfterAverages, base)(self.averages))
            callbacks.insert(callbacks.index(self.averages.callbacks[-1]) + 1, self._callbacks[1])
        trainer.callbacks = [self._callbacks[0], *callbacks]

    @property
    def callbacks_removed(self) -> bool:
        """Return whether the trainer is running without its callbacks, as it does under a tuner."""
        return self._callbacks[0] not in self._trainer.callbacks

    def all_gather(self, value: Any) -> list[Any]:
        return ranks.all_gather(self._driver, value)

    def swap_in_mean(self) -> None:
        if not self.mean.fetched:
            self.averages.average()
        self.mean.swap_in()

    def finish(self) -> None:
        """Leave the mean in the model, with any changes by callbacks. All ranks must call this."""
        self.swap_in_mean()
        self.mean.average_edits()
        self.mean.commit()

    def close(self) -> None:
        self.mean.discard()
        self.averages.close()
        if self._progress:
            self._progress.close()
        self._trainer.callbacks = [c for c in self._trainer.callbacks if c not in self._callbacks]
