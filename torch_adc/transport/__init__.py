"""Bytes to neighbouring processes: the interface, and one folder for each implementation."""

from .base import VERSION, Alone, Listener, Rendezvous, Transport

__all__ = ["VERSION", "Alone", "Listener", "Rendezvous", "Transport"]
