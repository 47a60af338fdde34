"""Connects members that find each other and stay linked, with no coordinator."""

from .swarm import Swarm, mesh_of

__all__ = ["Swarm", "mesh_of"]
