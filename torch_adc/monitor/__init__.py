"""Writes a job's measurements for TensorBoard."""

from .monitor import TensorBoardMonitor

__all__ = ["TensorBoardMonitor"]
