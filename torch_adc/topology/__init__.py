"""Graphs and mixing weights."""

from .topology import Topology

__all__ = ["Topology"]
