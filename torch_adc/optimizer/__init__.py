"""The torch.optim contract, and parameters to flat vectors and back."""

from .optimizer import DecentralizedOptimizer
from .stats import Stats

__all__ = ["DecentralizedOptimizer", "Stats"]
