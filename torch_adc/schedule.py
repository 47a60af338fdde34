"""The diminishing step size of the convergence theorems."""

from torch import Tensor
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from .settings import number


class DiminishingLR(LRScheduler):
    """Gives step k the rate α / k^η, where α is the optimizer's initial rate and k starts at 1.

    Args:
        optimizer: any optimizer.
        eta: η. ADC-DGD is proved to converge for η ≥ 1/2; 0 keeps the rate constant.
        last_epoch: as in every torch scheduler.
    """

    def __init__(self, optimizer: Optimizer, eta: float = 0.5, last_epoch: int = -1) -> None:
        self.eta = number("eta", eta, closed=True)
        super().__init__(optimizer, last_epoch)

    def get_lr(self) -> list[float | Tensor]:
        return [rate / (self.last_epoch + 1) ** self.eta for rate in self.base_lrs]
