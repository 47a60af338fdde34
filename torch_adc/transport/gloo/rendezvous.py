"""Start-up over the user's process group. Nothing later needs that group, its store or rank 0."""

import secrets
import zlib
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist

from ..base import Alone, Rendezvous, Transport
from .link import Link, be_polite
from .transport import GlooTransport

_CONNECT = timedelta(minutes=1)  # the least time allowed for opening a link


def collective_device(group: Any, model_device: torch.device) -> torch.device:
    """A device whose tensors the group can carry.

    The current accelerator comes last: without `set_device` it is number 0 on every rank of a host.
    """
    carried = [entry.partition(":")[0] for entry in dist.get_backend_config(group).split(",")]
    if "cpu" in carried:
        return torch.device("cpu")
    if model_device.type in carried:
        return model_device
    return group.bound_device_id or torch.device(carried[0])


def rendezvous(process_group: Any, model_device: torch.device) -> Rendezvous:
    """The ranks of a process group, by default all, or this process alone if there is none."""
    if not (dist.is_available() and dist.is_initialized()):
        if process_group is not None:
            raise ValueError("process_group was given: call init_process_group first")
        return Alone()
    group = dist.group.WORLD if process_group is None else process_group
    if dist.get_rank(group) < 0:
        raise ValueError("this rank is not in process_group: pass a group that holds it")
    return _Ranks(group, model_device) if dist.get_world_size(group) > 1 else Alone()


class _Ranks(Rendezvous):
    def __init__(self, group: Any, model_device: torch.device) -> None:
        self._group, self._device = group, collective_device(group, model_device)
        self.rank, self.size, self.bytes_sent = dist.get_rank(group), dist.get_world_size(group), 0

    def gather(self, data: bytes) -> list[bytes]:
        packed = zlib.compress(data)
        sizes = [int(size) for size in self._gather(torch.tensor([len(packed)]))]
        padded = torch.frombuffer(bytearray(packed.ljust(max(sizes), b"\0")), dtype=torch.uint8)
        parts = zip(self._gather(padded), sizes, strict=True)
        return [zlib.decompress(part[:size].numpy().tobytes()) for part, size in parts]

    def _gather(self, tensor: torch.Tensor) -> list[torch.Tensor]:
        tensor = tensor.to(self._device)
        parts = [torch.empty_like(tensor) for _ in range(self.size)]
        dist.all_gather(parts, tensor, self._group)
        self.bytes_sent += tensor.nbytes * (self.size - 1)
        return [part.cpu() for part in parts]

    def connect(self, bursts: Mapping[int, int], timeout: timedelta) -> Transport:
        # A store outlives restarted workers and serves several optimizers, so keys must be new.
        job = self.gather(secrets.token_hex(8).encode())[0].decode()
        links = {}
        for peer in sorted(bursts):  # one order on all ranks, so no cycle of them can wait
            low, high = sorted((self.rank, peer))
            store = dist.PrefixStore(f"torch_adc/{job}/{low}-{high}", self._group.get_group_store())
            side = int(self.rank == high)
            with ThreadPoolExecutor(1, initializer=be_polite) as thread:
                opening = thread.submit(
                    dist.ProcessGroupGloo, store, side, 2, max(timeout, _CONNECT)
                )
                links[peer] = Link(opening.result(), bursts[peer])
        self.gather(b"")  # the store's host must stay until every link is open
        return GlooTransport(links)
