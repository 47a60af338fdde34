"""One call of `fit()`: when the model holds the mean of all nodes, and when the node's own."""

import functools
from typing import Any

from ...optimizer import DecentralizedOptimizer, driver_of
from .. import ranks
from ..hooks import is_users_own
from ..mean import MeanModel
from .averages import Averages
from .pace import Pace
from .packages import package_of


class _Hooks:
    """The body of a callback that goes before all others, which a strategy's hooks follow."""

    def __init__(self, fit: "Fit", pace: Pace | None) -> None:
        self._fit, self._pace = fit, pace
        self._mean_each_epoch = self._validation_begins = False

    def on_train_start(self, trainer: Any, module: Any) -> None:
        self._fit.mean.drop()
        wanted = any(is_users_own(c, "on_train_epoch_end") for c in [module, *trainer.callbacks])
        self._mean_each_epoch = any(self._fit.gathered(wanted))

    def on_train_epoch_start(self, *_arguments: Any) -> None:
        self._fit.mean.drop()

    def on_train_batch_start(self, *_arguments: Any) -> None:
        self._fit.mean.drop()
        if self._pace:
            self._pace.before_batch()

    def on_train_batch_end(self, *_arguments: Any) -> None:
        if self._pace:
            self._pace.after_batch()

    def on_validation_start(self, trainer: Any, _module: Any) -> None:
        self._validation_begins = not trainer.sanity_checking
        if self._validation_begins:
            self._fit.show_mean()

    def on_validation_batch_start(self, *_arguments: Any, **_options: Any) -> None:
        if self._validation_begins:  # by now, any callback has swapped its own weights in
            self._validation_begins = False
            self._fit.mean.even_out_edits()

    def on_train_epoch_end(self, *_arguments: Any) -> None:
        if self._mean_each_epoch:
            self._fit.show_mean()
        if self._pace:
            self._pace.after_epoch()

    def on_train_end(self, *_arguments: Any) -> None:
        if self._pace:
            self._pace.close()
        self._fit.show_mean()


class _AfterAverages:
    """The body of a callback that follows those which average weights over time."""

    def __init__(self, averages: Averages) -> None:
        self._averages = averages

    def on_train_batch_end(self, *_arguments: Any) -> None:
        self._averages.after_update()


@functools.cache
def _callback_class(body: type, base: type) -> type:
    return type(f"Gossip{body.__name__.lstrip('_')}", (body, base), {})


class Fit:
    """Once the mean is in the model, it stays there until the next batch of training.

    So a validation, the checkpoint after it and the hooks around them all see the same weights,
    and pay for one mean.
    """

    def __init__(
        self,
        trainer: Any,
        optimizers: list[DecentralizedOptimizer],
        owners: list[DecentralizedOptimizer],
        pace: Pace | None,
    ) -> None:
        self._trainer, self._driver, self._pace = trainer, driver_of(owners[0]), pace
        self.mean = MeanModel(optimizers, owners)
        self.averages = Averages(trainer, owners[0], self.mean, in_swarm=pace is not None)
        base, callbacks = package_of(trainer).Callback, list(trainer.callbacks)
        self._callbacks = [_callback_class(_Hooks, base)(self, pace)]
        if self.averages.callbacks:
            self._callbacks.append(_callback_class(_AfterAverages, base)(self.averages))
            callbacks.insert(callbacks.index(self.averages.callbacks[-1]) + 1, self._callbacks[1])
        trainer.callbacks = [self._callbacks[0], *callbacks]

    @property
    def is_sidelined(self) -> bool:
        """Whether the trainer is running without its callbacks."""
        return self._callbacks[0] not in self._trainer.callbacks

    def gathered(self, value: Any) -> list[Any]:
        return ranks.gathered(self._driver, value)

    def show_mean(self) -> None:
        if not self.mean.fetched:
            self.averages.even_out()
        self.mean.show()

    def finish(self) -> None:
        """Leave the mean in the model, or what callbacks have made of it. Collective."""
        self.show_mean()
        self.mean.even_out_edits()
        self.mean.forget()

    def close(self) -> None:
        self.mean.drop()
        self.averages.close()
        if self._pace:
            self._pace.close()
        self._trainer.callbacks = [c for c in self._trainer.callbacks if c not in self._callbacks]
