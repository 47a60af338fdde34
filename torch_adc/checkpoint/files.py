"""The files of a checkpoint directory, on this host."""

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
    total: int  # how many files the save has
    finished: bool
    root: Path

    @property
    def path(self) -> Path:
        suffix = "" if self.finished else ".partial"
        return folder(self.root, self.save) / f"node-{self.node}-of-{self.total}.pt{suffix}"


def folder(root: Path, save: int) -> Path:
    return root / f"save-{save:06d}"


def _names(path: Path) -> list[str]:
    """A folder that cannot be read raises. One that another rank just removed is empty."""
    with contextlib.suppress(FileNotFoundError), os.scandir(path) as entries:
        return sorted(entry.name for entry in entries)
    return []


def numbers(root: Path) -> set[int]:
    """The numbers that are taken, whether or not a save is there."""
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
    """Yields the files of each save, oldest first.

    It goes on to any save that appears meanwhile. So if another program removes a save before the
    caller has read it, the one that replaced it is still to come.
    """
    seen: set[int] = set()
    while new := sorted(numbers(root) - seen):
        seen.update(new)
        yield from (of_save(root, save) for save in new)


class _ContainersOnly(pickle.Unpickler):
    """Format 1 allowed a defaultdict and empty bytes, which torch's safe loader refuses."""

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
    """A file's content, unchecked. Tensors that are `mapped` cost nothing until they are read."""
    try:
        try:
            return torch.load(file.path, "cpu", weights_only=True, mmap=mapped)
        except pickle.UnpicklingError:
            module = types.SimpleNamespace(__name__="pickle", Unpickler=_ContainersOnly)
            if not zipfile.is_zipfile(file.path):  # torch reads older layouts with plain pickle
                raise
            return torch.load(file.path, "cpu", module, weights_only=False, mmap=mapped)
    except Exception as error:  # torch reports damage as any of a dozen types
        if mapped:  # not every file system can map
            return peek(file, mapped=False)
        raise ValueError(f"{file.path} is damaged or unreadable: {error}") from error


def read(file: File, *, mapped: bool = False) -> NodeRecord:
    return NodeRecord.open(peek(file, mapped=mapped), file.node, str(file.path))


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    """Explains an error of the file system that the block meets."""
    try:
        yield
    except (OSError, RuntimeError) as error:
        cause: BaseException | None = error
        while cause is not None and not isinstance(cause, OSError):  # torch buries it
            cause = cause.__context__
        if cause is None:
            raise
        raise OSError(
            cause.errno,
            f"cannot write {path}: {cause.strerror}. The last checkpoint stands. Make room "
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
    """New names must outlast a power cut before anything that relies on them is done."""
    for path in (folder(root, save), root) if os.name == "posix" else ():
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def remove(files: Iterable[File]) -> None:
    """What will not go is left for a later save."""
    for file in files:
        with contextlib.suppress(OSError):
            file.path.unlink(missing_ok=True)
            file.path.parent.rmdir()
