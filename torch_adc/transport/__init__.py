"""Moves bytes between processes: over gloo or ZeroMQ in lock-step, or within a swarm."""

from .base import VERSION, Alone, Listener, Rendezvous, Transport

__all__ = ["VERSION", "Alone", "Listener", "Rendezvous", "Transport"]
