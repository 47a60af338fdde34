"""Provides the diminishing learning rate that the convergence theorems assume."""

from torch import Tensor
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from .settings import number


class DiminishingLR(LRScheduler):
    """Sets the learning rate of step k to α / k^η, where α is the initial rate and k starts at 1.

    Args:
        optimizer: the optimizer whose learning rates are scheduled.
        eta: the exponent η. ADC-DGD is proved to converge for η ≥ 1/2, and 0 keeps the rate
            constant.
        last_epoch: the index of the last step, as in torch's schedulers. -1 starts a new schedule.
    """

    def __init__(self, optimizer: Optimizer, eta: float = 0.5, last_epoch: int = -1) -> None:
        self.eta = number("eta", eta, closed=True)
        super().__init__(optimizer, last_epoch)

    def get_lr(self) -> list[float | Tensor]:
        return [rate / (self.last_epoch + 1) ** self.eta for rate in self.base_lrs]
