"""Averages over all nodes the model copies that Lightning's weight-averaging callbacks keep."""

import contextlib
from typing import Any

from torch import Tensor, nn
from torch.optim.swa_utils import AveragedModel

from ...internals import averaged_model_of
from ...optimizer import DecentralizedOptimizer, driver_of, sharing
from ...parameters import layout
from ..mean import MeanModel


class AveragedCopies:
    """Averages the callbacks' copies of the model over all nodes.

    Under torchrun, the ranks average the copies in a separate collective call. Members of a swarm
    answer each other in the background, so there the copies are part of every mean of the model.

    Attributes:
        callbacks: the callbacks that keep a copy of the model.
    """

    def __init__(
        self, trainer: Any, owner: DecentralizedOptimizer, mean: MeanModel, in_swarm: bool
    ) -> None:
        self._model, self._driver, self._mean = trainer.lightning_module, driver_of(owner), mean
        self.callbacks = [each for each in trainer.callbacks if averaged_model_of(each) is not None]
        self._is_shared = in_swarm and bool(self.callbacks)
        self._updating, self._sharing = contextlib.ExitStack(), contextlib.ExitStack()
        if self._is_shared:
            self._sharing.enter_context(sharing.also_averaging(owner, self._tensors))

    def average(self) -> None:
        """Average the copies over the ranks. All ranks must call this before fetching the mean."""
        self.after_update()
        for copy in self._copies():
            self._mean.average_copy(self._model, copy)

    def before_step(self) -> None:
        """Lock other members out until `after_update`, since the copies lag the weights."""
        if self._is_shared:
            self._updating.enter_context(self._driver.lock)

    def after_update(self) -> None:
        self._updating.close()

    def close(self) -> None:
        self.after_update()
        self._sharing.close()

    def _copies(self) -> list[nn.Module]:
        """Return the copies that already hold an average, and not just the initial weights."""
        copies = []
        for callback in self.callbacks:
            copy = averaged_model_of(callback)
            if copy is not None and getattr(copy, "n_averaged", getattr(callback, "n_averaged", 0)):
                copies.append(copy.module if isinstance(copy, AveragedModel) else copy)
        return copies

    def _tensors(self) -> dict[str, Tensor]:
        trained, tensors = set(self._driver.models.vectors.names), {}
        for number, copy in enumerate(self._copies()):
            parameters = {name: p for name, p in copy.named_parameters() if name in trained}
            for name, tensor in (parameters | layout.buffers(copy)).items():
                tensors[f"average {number}.{name}"] = tensor
        return self._mean.own_values(tensors)
