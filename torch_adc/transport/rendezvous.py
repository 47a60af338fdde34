"""Start-up over the user's process group. Nothing later needs that group, its store or rank 0."""

import secrets
import zlib
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist

from .link import be_polite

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


class World:
    """The ranks of a process group, or this process alone without `torch.distributed`."""

    def __init__(self, process_group: Any, model_device: torch.device) -> None:
        self._model_device, self.identifier = model_device, ""
        self.group, self.rank, self.size, self.bytes_sent = None, 0, 1, 0
        if dist.is_available() and dist.is_initialized():
            self.group = dist.group.WORLD if process_group is None else process_group
            self.rank, self.size = dist.get_rank(self.group), dist.get_world_size(self.group)
            if self.rank < 0:
                raise ValueError("this rank is not in process_group: pass a group that holds it")
        elif process_group is not None:
            raise ValueError("process_group was given: call init_process_group first")

    def gather(self, data: bytes) -> list[bytes]:
        """Every rank's `data`, in rank order."""
        if self.size == 1:
            return [data]
        packed = zlib.compress(data)
        sizes = [int(size) for size in self._gather(torch.tensor([len(packed)]))]
        padded = torch.frombuffer(bytearray(packed.ljust(max(sizes), b"\0")), dtype=torch.uint8)
        parts = zip(self._gather(padded), sizes, strict=True)
        return [zlib.decompress(part[:size].numpy().tobytes()) for part, size in parts]

    def _gather(self, tensor: torch.Tensor) -> list[torch.Tensor]:
        tensor = tensor.to(collective_device(self.group, self._model_device))
        parts = [torch.empty_like(tensor) for _ in range(self.size)]
        dist.all_gather(parts, tensor, self.group)
        self.bytes_sent += tensor.nbytes * (self.size - 1)
        return [part.cpu() for part in parts]

    def connect(self, peers: Iterable[int], timeout: timedelta) -> dict[int, Any]:
        """A two-rank gloo group for each peer. Collective."""
        # A store outlives restarted workers and serves several optimizers, so keys must be new.
        job = self.identifier = self.gather(secrets.token_hex(8).encode())[0].decode()
        groups = {}
        for peer in sorted(peers):  # one order on all ranks, so no cycle of them can wait
            assert self.group is not None
            low, high = sorted((self.rank, peer))
            store = dist.PrefixStore(f"torch_adc/{job}/{low}-{high}", self.group.get_group_store())
            side = int(self.rank == high)
            with ThreadPoolExecutor(1, initializer=be_polite) as thread:
                opening = thread.submit(
                    dist.ProcessGroupGloo, store, side, 2, max(timeout, _CONNECT)
                )
                groups[peer] = opening.result()
        self.gather(b"")  # the store's host must stay until every link is open
        return groups
