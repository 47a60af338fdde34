"""Starts a job over the user's process group. Nothing later needs it, its store or rank 0."""

import os
import struct
import sys
import zlib
from collections.abc import Mapping
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist

from . import gloo
from .base import Alone, Rendezvous, Transport, gather_json

_MIN_CONNECT_TIMEOUT = timedelta(minutes=1)
_SETTING = "TORCH_ADC_LINKS"
_LENGTH = struct.Struct("<q")
_INLINE_BYTES = 248


def collective_device(group: Any, model_device: torch.device) -> torch.device:
    """Return a device whose tensors the group can carry.

    The current accelerator comes last: without `set_device` it is number 0 on every rank of a host.
    """
    carried = [entry.partition(":")[0] for entry in dist.get_backend_config(group).split(",")]
    if "cpu" in carried:
        return torch.device("cpu")
    if model_device.type in carried:
        return model_device
    return group.bound_device_id or torch.device(carried[0])


def rendezvous(process_group: Any, model_device: torch.device) -> Rendezvous:
    """Return the ranks of a process group, by default all, or `Alone` if there is no group."""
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
        self._room = (
            0  # Every release gathers a bare length first, so any two can compare versions.
        )

    def gather(self, data: bytes) -> list[bytes]:
        """A collective takes a round trip for each rank, so short data travels with its length."""
        packed, room, self._room = zlib.compress(data), self._room, _INLINE_BYTES
        heads = self._gather(_LENGTH.pack(len(packed)) + packed[:room].ljust(room, b"\0"))
        sizes = [_LENGTH.unpack_from(head)[0] for head in heads]
        if max(sizes) <= room:
            parts = [head[_LENGTH.size :] for head in heads]
        else:
            parts = self._gather(packed.ljust(max(sizes), b"\0"))
        return [zlib.decompress(part[:size]) for part, size in zip(parts, sizes, strict=True)]

    def _gather(self, data: bytes) -> list[bytes]:
        tensor = torch.frombuffer(bytearray(data), dtype=torch.uint8).to(self._device)
        parts = [torch.empty_like(tensor) for _ in range(self.size)]
        dist.all_gather(parts, tensor, self._group)
        self.bytes_sent += len(data) * (self.size - 1)
        return [part.cpu().numpy().tobytes() for part in parts]

    def connect(
        self, bursts: Mapping[int, int], timeout: timedelta, dense: bool = False
    ) -> Transport:
        store, timeout = self._group.get_group_store(), max(timeout, _MIN_CONNECT_TIMEOUT)
        if self._backend(dense) == "gloo":
            return gloo.connect(self, store, bursts, timeout)
        from . import zeromq

        return zeromq.connect(self, bursts, _master(store), timeout.total_seconds(), not dense)

    def _backend(self, dense: bool) -> str:
        """Choose ZeroMQ for all ranks if any rank needs it or asks for it, and otherwise gloo.

        gloo's links work only on Linux, and each has its own threads.
        """
        default = "gloo" if sys.platform == "linux" and not dense else "zeromq"
        kinds = gather_json(self, os.environ.get(_SETTING) or default)
        for rank, kind in enumerate(kinds):
            if kind not in ("gloo", "zeromq"):
                raise ValueError(f"{_SETTING} is {kind!r} on rank {rank}: use gloo or zeromq")
        return "zeromq" if "zeromq" in kinds else "gloo"


def _master(store: Any) -> str | None:
    while isinstance(store, dist.PrefixStore):
        store = store.underlying_store
    return getattr(store, "host", None) or os.environ.get("MASTER_ADDR")
