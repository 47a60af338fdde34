"""Implements the `torch-adc` command."""

from .commands import main

__all__ = ["main"]
