"""Lock-step links over a swarm's sockets, for systems on which gloo's cannot work."""

from .dialling import connect

__all__ = ["connect"]
