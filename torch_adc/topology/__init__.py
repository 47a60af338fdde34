"""Describes which nodes are linked, and the weights with which they average."""

from .topology import Topology

__all__ = ["Topology"]
