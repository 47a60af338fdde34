"""Adapts Lightning, whether it is imported as `lightning` or as `pytorch_lightning`."""

from .strategy import GossipStrategy

__all__ = ["GossipStrategy"]
