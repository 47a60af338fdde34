"""A job's measurements, written for TensorBoard."""

from .monitor import TensorBoardMonitor

__all__ = ["TensorBoardMonitor"]
