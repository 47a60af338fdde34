"""Lightning, imported either as `lightning` or as `pytorch_lightning`."""

from .strategy import GossipStrategy

__all__ = ["GossipStrategy"]
