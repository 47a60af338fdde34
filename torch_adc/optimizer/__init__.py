"""Implements the torch.optim interface: parameter groups, hooks, AMP, Join and state dicts."""

from .optimizer import DecentralizedOptimizer, driver_of, unwrapped, without_gossip

__all__ = ["DecentralizedOptimizer", "driver_of", "unwrapped", "without_gossip"]
