"""Writes and reads a server's save, whose format docs/checkpoint-format.md describes."""

import json
import os
import zlib
from pathlib import Path
from typing import Any, NamedTuple, Self

import filelock
import torch
from torch import Tensor

from ..checkpoint import files
from ..parameters.layout import Table
from ..wire import messages
from ..wire.owner_messages import Head
from ..wire.peer_messages import ModelVersion

_FORMAT, _NAME = 1, "swarm.pt"


class Saved(NamedTuple):
    """All that a server needs to go on.

    Attributes:
        heads: the head of each share, by a digest of how that is cut.
        frozen: the digest of the frozen parameters.
        model, others: the trained values as one vector, and the other tensors that a server keeps.
    """

    config: dict[str, Any]
    version: ModelVersion
    epoch: int
    heads: dict[str, Head]
    frozen: bytes
    model: Tensor
    others: Table


def _checksum(state: str, model: Tensor, others: Table) -> int:
    checksum = zlib.crc32(state.encode())
    for tensor in model, *others.values():
        checksum = zlib.crc32(tensor.reshape(-1).view(torch.uint8).numpy().data, checksum)
    return checksum


def find(path: Path) -> Path:
    """Return the save in a folder, or any other path as it is."""
    return path / _NAME if path.is_dir() else path


def read(path: Path) -> Saved:
    """Raise ValueError for a file that is not a whole save. The tensors are mapped, not copied."""
    try:
        content = torch.load(path, "cpu", weights_only=True, mmap=True)
        if (found := content["server format"]) == _FORMAT:
            state, model, others = content["state"], content["model"], content["others"]
            if _checksum(state, model, others) != content["checksum"]:
                raise ValueError("its checksum is wrong")
            config, version, epoch, heads, frozen = json.loads(state)
            config["wire version"] = messages.VERSION
            heads = {cuts: Head(*head) for cuts, head in heads.items()}
            known = ModelVersion(*version), epoch, heads, bytes.fromhex(frozen)
            return Saved(config, *known, model, others)
    except PermissionError:
        raise
    except Exception as error:  # torch reports damage with many different exception types.
        raise ValueError(
            f"{path} is damaged, or was not saved by `torch-adc serve` ({type(error).__name__}). "
            "Restore a copy, or move it away to start afresh"
        ) from error
    raise ValueError(
        f"{path} has format {found}, which this release cannot read: upgrade torch_adc"
    )


class SaveFolder:
    """Holds one server's save. A new one replaces it only once that is wholly on the disk."""

    def __init__(self, folder: Path) -> None:
        self.path, self._partial = folder / _NAME, folder / f"{_NAME}.partial"
        self._lock, self._run = filelock.FileLock(folder / "server.lock"), 0
        try:
            folder.mkdir(parents=True, exist_ok=True)
            self._lock.acquire(timeout=0)
        except filelock.Timeout:
            raise ValueError(f"another server saves in {folder}: give each its own") from None
        except OSError as error:
            raise ValueError(f"cannot save in {folder}: {error.strerror}. Name another") from None

    def read(self) -> Saved | None:
        saved = read(self.path) if self.path.exists() else None
        self._run = saved.version.run_id if saved else 0
        return saved

    def begin(self, saved: Saved) -> None:
        """Hand the save to the operating system, after which the model may change again."""
        state = json.dumps([*saved[:4], saved.frozen.hex()])
        checksum = _checksum(state, saved.model, saved.others)
        content = {"state": state, "model": saved.model, "others": saved.others}
        try:
            with files.writing(self.path), self._partial.open("wb") as stream:
                torch.save({"server format": _FORMAT, "checksum": checksum} | content, stream)
        except OSError:
            self._partial.unlink(missing_ok=True)
            raise

    def finish(self, run: int) -> Path | None:
        """Make the begun save the folder's. Return where any save of another run now is."""
        replaced = None
        with files.writing(self.path):
            with self._partial.open("r+b") as stream:
                os.fsync(stream.fileno())
            if self._run not in (0, run) and self.path.exists():
                replaced = self.path.replace(self.path.with_name(f"replaced-{self._run:x}.pt"))
            self._partial.replace(self.path)
            files.sync_folder(self.path.parent)
        self._run = run
        return replaced

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_exception: object) -> None:
        self._lock.release()
