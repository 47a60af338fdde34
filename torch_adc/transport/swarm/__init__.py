"""Members that find each other and keep themselves linked, with no coordinator."""

from .swarm import Swarm, mesh_of

__all__ = ["Swarm", "mesh_of"]
