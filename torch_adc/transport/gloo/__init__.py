"""Links over gloo, between the ranks of a `torch.distributed` process group."""

from .link import be_polite
from .rendezvous import collective_device, rendezvous

__all__ = ["be_polite", "collective_device", "rendezvous"]
