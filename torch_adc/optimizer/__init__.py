"""The torch.optim contract alone: groups, hooks, AMP, Join and the base optimizer."""

from .optimizer import DecentralizedOptimizer, job_of, unwrapped

__all__ = ["DecentralizedOptimizer", "job_of", "unwrapped"]
