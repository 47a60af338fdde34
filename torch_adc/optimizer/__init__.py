"""The torch.optim contract alone: groups, hooks, AMP, Join and the base optimizer."""

from .optimizer import DecentralizedOptimizer, driver_of, unwrapped, without_gossip

__all__ = ["DecentralizedOptimizer", "driver_of", "unwrapped", "without_gossip"]
