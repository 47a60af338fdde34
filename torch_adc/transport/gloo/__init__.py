"""Links over gloo, between the ranks of a `torch.distributed` process group."""

from .link import be_polite
from .transport import connect

__all__ = ["be_polite", "connect"]
