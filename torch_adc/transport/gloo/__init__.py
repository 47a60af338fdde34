"""Links the ranks of a `torch.distributed` process group over gloo."""

from .link import use_batch_scheduling
from .transport import connect

__all__ = ["connect", "use_batch_scheduling"]
