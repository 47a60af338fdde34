"""Reads, writes and lists the checkpoint files on this host."""

import contextlib
import os
import pickle
import re
import types
import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import torch

from ..drivers.record import NodeRecord

_FOLDER = re.compile(r"save-(\d+)")
_FILE = re.compile(r"node-(\d+)-of-(\d+)\.pt(\.partial)?")


class File(NamedTuple):
    save: int
    node: int
    total: int  # The complete save has this many files.
    finished: bool
    root: Path

    @property
    def path(self) -> Path:
        suffix = "" if self.finished else ".partial"
        return folder(self.root, self.save) / f"node-{self.node}-of-{self.total}.pt{suffix}"


def folder(root: Path, save: int) -> Path:
    return root / f"save-{save:06d}"


def _names(path: Path) -> list[str]:
    """Return the sorted names in a folder, or none if another rank has just removed it.

    A folder that exists but cannot be read raises an error.
    """
    with contextlib.suppress(FileNotFoundError), os.scandir(path) as entries:
        return sorted(entry.name for entry in entries)
    return []


def numbers(root: Path) -> set[int]:
    """Return the numbers of all save folders, including those that hold no save."""
    names = _names(root)
    if (save := _FOLDER.fullmatch(root.name)) and any(map(_FILE.fullmatch, names)):
        raise ValueError(
            f"{root} is one save of a checkpoint: pass its parent, {root.parent}. To load just "
            f"this save, add save={int(save[1])}"
        )
    return {int(match[1]) for match in map(_FOLDER.fullmatch, names) if match}


def of_save(root: Path, save: int) -> list[File]:
    path = folder(root, save)
    matches = map(_FILE.fullmatch, [] if path.is_file() else _names(path))
    return [File(save, int(each[1]), int(each[2]), not each[3], root) for each in matches if each]


def by_save(root: Path) -> Iterator[list[File]]:
    """Yield the files of each save, oldest first.

    Saves that appear during the iteration are included. So if another program removes a save before
    the caller has read it, the caller still gets the save that replaced it.
    """
    seen: set[int] = set()
    while new := sorted(numbers(root) - seen):
        seen.update(new)
        yield from (of_save(root, save) for save in new)


class _ContainersOnly(pickle.Unpickler):
    """Unpickles the defaultdict and empty bytes of format 1, which torch's safe loader refuses."""

    _BUILTINS = "bool", "bytes", "dict", "float", "list", "long", "set", "tuple", "unicode"
    _ALLOWED = frozenset(
        [
            *(f"__builtin__.{name}" for name in _BUILTINS),
            *(f"collections.{name}" for name in ("Counter", "OrderedDict", "defaultdict")),
            *(f"torch._utils._rebuild_{name}" for name in ("parameter", "tensor_v2")),
            "_codecs.encode",
        ]
    )

    def find_class(self, module: str, name: str) -> Any:
        if f"{module}.{name}" not in self._ALLOWED:
            raise pickle.UnpicklingError(f"it holds a {module}.{name}, which is unsafe to load")
        return super().find_class(module, name)


def peek(file: File, *, mapped: bool = True) -> Any:
    """Return a file's unchecked content. With `mapped`, tensors are read only when used."""
    try:
        try:
            return torch.load(file.path, "cpu", weights_only=True, mmap=mapped)
        except pickle.UnpicklingError:
            module = types.SimpleNamespace(__name__="pickle", Unpickler=_ContainersOnly)
            if not zipfile.is_zipfile(file.path):  # torch would read it with plain pickle.
                raise
            return torch.load(file.path, "cpu", module, weights_only=False, mmap=mapped)
    except Exception as error:  # torch reports damage with many different exception types.
        if mapped:  # Some file systems do not support memory mapping.
            return peek(file, mapped=False)
        raise ValueError(f"{file.path} is damaged or unreadable: {error}") from error


def read(file: File, *, mapped: bool = False) -> NodeRecord:
    return NodeRecord.open(peek(file, mapped=mapped), file.node, str(file.path))


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    """Re-raise a file system error from the block with the path and with advice for the user."""
    try:
        yield
    except (OSError, RuntimeError) as error:
        cause: BaseException | None = error
        while cause is not None and not isinstance(cause, OSError):  # torch wraps the OSError.
            cause = cause.__context__
        if cause is None:
            raise
        raise OSError(
            cause.errno,
            f"cannot write {path}: {cause.strerror}. The last checkpoint is kept. Make room "
            "for a second one beside it, or save to another directory",
        ) from error


def write(file: File, record: NodeRecord) -> None:
    sealed = record.seal()
    with writing(file.path), file.path.open("wb") as stream:
        torch.save(sealed, stream)
        stream.flush()
        os.fsync(stream.fileno())


def finish(file: File) -> None:
    file.path.replace(file._replace(finished=True).path)


def sync(root: Path, save: int) -> None:
    """Flush a save's directory entries to disk, so that its file names survive a power cut."""
    sync_folder(folder(root, save))
    sync_folder(root)


def sync_folder(path: Path) -> None:
    if os.name == "posix":
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def remove(files: Iterable[File]) -> None:
    """Remove the files and any emptied folders. A later save retries those that fail."""
    for file in files:
        with contextlib.suppress(OSError):
            file.path.unlink(missing_ok=True)
            file.path.parent.rmdir()
