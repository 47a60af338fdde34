"""Checkpoints of a whole job, which a kill at any moment leaves usable.

Each save is a new folder with one file a node. It counts once all its files are there, and only
then are older saves removed. Ranks need not share a file system.
"""

import contextlib
import glob
import os
import re
import secrets
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import torch

from .optimizer import DecentralizedOptimizer, state
from .optimizer.job import Job
from .optimizer.meeting import collective, together
from .optimizer.optimizer import unwrapped
from .optimizer.state import Record
from .transport import collectives

_NAME = re.compile(r"save-(\d+)/node-(\d+)-of-(\d+)\.pt(\.partial)?")


class _File(NamedTuple):
    save: int
    node: int
    total: int  # how many files the save has
    finished: bool
    path: Path


def save_checkpoint(
    directory: str | os.PathLike[str], optimizer: DecentralizedOptimizer, extra: Any = None
) -> None:
    """Save the model and optimizer state of every surviving node, replacing the last save.

    Collective. No model crosses the network: each rank writes its own nodes.

    Args:
        directory: made if need be.
        optimizer: the job to save.
        extra: anything else to resume with, such as a scheduler's state dict, as tensors and plain
            Python values. `load_checkpoint` returns it.
    """
    _save(unwrapped(optimizer)._job, Path(directory), extra)


@collective("save_checkpoint()")
def _save(job: Job, root: Path, extra: Any) -> None:
    call = "save_checkpoint()"
    while True:  # again if a rank is lost on the way
        offers = together(
            job,
            call,
            lambda: (max((file.save for file in _files(root)), default=0), secrets.token_hex(8)),
        )
        number = 1 + max(last for last, _ in offers.values())
        nodes = [node for node, rank in enumerate(job.place.owners.tolist()) if rank in offers]
        shared = {"save": offers[min(offers)][1], "nodes": nodes}
        folder = root / f"save-{number:06d}"
        written = together(job, call, lambda: _write(job, folder, shared | {"extra": extra}))  # noqa: B023
        if written.keys() == offers.keys():
            break
    for file in _files(root):
        # A node out of reach may be training on, so its last file is not ours to remove.
        if file.save < number and (file.node in job.place.local or not job.transport.lost):
            file.path.unlink(missing_ok=True)
            with contextlib.suppress(OSError):
                file.path.parent.rmdir()
    collectives.gather(job.transport, call, None)


def load_checkpoint(directory: str | os.PathLike[str], optimizer: DecentralizedOptimizer) -> Any:
    """Resume from the newest complete save, and return the `extra` of this process's first node.

    Collective. If any rank cannot load its part, all ranks raise and nothing changes.

    Raises:
        FileNotFoundError: there is no complete save.
        ValueError: the save is damaged, mixed, or for another job.
    """
    return _load(unwrapped(optimizer)._job, Path(directory))


@collective("load_checkpoint()")
def _load(job: Job, root: Path) -> Any:
    call = "load_checkpoint()"
    listings = together(job, call, lambda: [file[:3] for file in _files(root) if file.finished])
    number = _newest_complete(root, {entry for listing in listings.values() for entry in listing})
    saved: list[Record] = []
    loads: list[Callable[[], None]] = []

    def prepare() -> list[tuple[int, int, str]]:
        saved.extend(_read_local(job, root, number))
        loads.append(state.prepare(job, saved))
        return [(record["node"], record["step"], record["save"]) for record in saved]

    marks = [mark for each in together(job, call, prepare).values() for mark in each]
    for node, step, save in marks:
        if save != marks[0][2]:
            raise ValueError(
                f"the checkpoint in {root} is mixed: node {marks[0][0]} is at step {marks[0][1]} "
                f"and node {node} at step {step} of another save. Restore the files of one save"
            )
    loads[0]()
    job.resume()
    job.channel.settle()
    return saved[0]["extra"]


def _files(root: Path) -> list[_File]:
    found = []
    # Unlike Path.glob, this passes over a folder that another rank is just removing.
    for name in map(Path, glob.glob("save-*/node-*", root_dir=root)):
        if match := _NAME.fullmatch(name.as_posix()):
            save, node, total = map(int, match.groups()[:3])
            found.append(_File(save, node, total, not match[4], root / name))
    return found


def _write(job: Job, folder: Path, additions: Record) -> None:
    sealed = state.sealed({n: r | additions for n, r in state.export(job, whole=True).items()})
    folder.mkdir(parents=True, exist_ok=True)
    for node, record in sealed.items():
        partial = folder / f"node-{node}-of-{len(additions['nodes'])}.pt.partial"
        with partial.open("wb") as file:
            torch.save(record, file)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(partial.with_suffix(""))
    if os.name == "posix":  # the new names must outlast a power cut before the old files go
        for path in folder, folder.parent:
            descriptor = os.open(path, os.O_RDONLY)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)


def _newest_complete(root: Path, entries: set[tuple[int, int, int]]) -> int:
    detail = ""
    for number, total in sorted({(save, total) for save, _, total in entries}, reverse=True):
        nodes = sorted(node for save, node, of in entries if (save, of) == (number, total))
        if len(nodes) >= total:
            return number
        detail += f"; save-{number:06d} has only nodes {nodes} of its {total}"
    raise FileNotFoundError(f"there is no complete checkpoint in {root}{detail}")


def _read(file: _File) -> Record:
    try:
        record = torch.load(file.path, map_location="cpu", weights_only=True)
    except Exception as error:  # torch reports damage as any of a dozen types
        raise ValueError(f"{file.path} is damaged or unreadable: {error}") from error
    return state.verify(record, file.node, str(file.path))


def _read_local(job: Job, root: Path, number: int) -> list[Record]:
    files = {file.node: file for file in _files(root) if file.save == number and file.finished}
    saved = {node: _read(files[node]) for node in job.place.local if node in files}
    witness = next(iter(saved.values()), None) or (_read(files[min(files)]) if files else None)
    if witness is not None:
        state.check_terms(job, witness)
    for node in job.place.local:
        if node not in saved:
            if witness is None or node in witness["nodes"]:
                raise ValueError(
                    f"{root}/save-{number:06d} has no file for node {node} on this host: copy that "
                    "folder here from the other hosts, or give each host the rank it had"
                )
            donor = min(files, key=lambda other: abs(other - node))
            warnings.warn(
                f"node {node} was lost before this save, and restarts as a copy of node {donor}",
                stacklevel=5,
            )
            saved[node] = _read(files[donor]) | {
                "node": node,
                "bytes_sent": 0,
                "bytes_uncompressed": 0,
            }
    assert witness is not None
    # With a node missing, the round in flight is incomplete and the drift terms no longer cancel.
    whole = len(witness["nodes"]) == len(job.place.topology)
    afresh: Record = {} if whole else {"message": None, "memory": {}}
    return [saved[node] | afresh for node in job.place.local]
