"""Writing a save beside the last one, and only then removing that."""

import os
import secrets
from functools import partial
from pathlib import Path
from typing import Any

from ..optimizer import DecentralizedOptimizer, state
from ..optimizer.job import Job
from ..optimizer.meeting import collective, together
from ..optimizer.optimizer import unwrapped
from ..optimizer.state import Record
from ..transport import collectives
from . import files
from .files import File
from .survey import Save, ledger, own_directory, survey

_CALL = "save_checkpoint()"


def save_checkpoint(
    directory: str | os.PathLike[str], optimizer: DecentralizedOptimizer, extra: Any = None
) -> None:
    """Save the model and optimizer state of every surviving node, replacing this job's last save.

    Collective. No model crosses the network: each rank writes its own nodes, and reads them back.
    If any rank fails, all raise, their new files are removed and the last save stands.

    Args:
        directory: made if need be. Saves of other jobs in it are left alone.
        optimizer: the job to save.
        extra: anything else to resume with, such as a scheduler's state dict, as tensors, arrays,
            numbers, strings and standard containers. `load_checkpoint` returns it.

    Raises:
        TypeError: `extra` or a module's extra state holds a value that could not be loaded.
        FloatingPointError: a good save would be replaced by parameters that are not finite.
        OSError: this rank could not write.
        ValueError: another rank failed, or a look-alike optimizer uses the same directory.
    """
    _save(unwrapped(optimizer)._job, Path(directory), extra)


@collective(_CALL)
def _save(job: Job, root: Path, extra: Any) -> None:
    root = own_directory(job, _CALL, root)
    older, ranks = survey(job, _CALL, root)
    while not _attempt(job, root, extra, older, ranks):
        older, ranks = survey(job, _CALL, root)
    replaced = {save.number for save in older if _is_replaced(save)}
    # A node out of reach may be training on, so its last file is not ours to remove.
    files.remove(
        file
        for file in files.find(root)
        if file.save in replaced and (file.node in job.place.local or not job.transport.lost)
    )
    collectives.gather(job.transport, _CALL, None)


def _is_replaced(save: Save) -> bool:
    if "own" in save.traits or not save.finished:
        return True
    return "fits" in save.traits and "claimed" not in save.traits


def _attempt(job: Job, root: Path, extra: Any, older: list[Save], ranks: list[int]) -> bool:
    """Returns False if a rank was lost on the way."""
    if any({"fits", "rival"} <= save.traits for save in older):
        raise ValueError(
            f"{root} holds the checkpoint of another optimizer in use, whose model and settings "
            "are the same, so that no load could tell the two apart: give each its own directory"
        )
    identifier = collectives.gather(job.transport, _CALL, secrets.token_hex(8))
    nodes = [node for node, rank in enumerate(job.place.owners.tolist()) if rank in ranks]
    additions = {"save": identifier[min(identifier)], "nodes": nodes, "extra": extra}
    number = older[0].number + 1 if older else 1
    mine = [File(number, node, len(nodes), False, root) for node in job.place.local]
    replacing = any(save.complete and _is_replaced(save) for save in older)
    try:
        written = together(job, _CALL, partial(_write, job, mine, additions, replacing))
    except BaseException:
        files.remove(mine)
        raise
    if list(written) != ranks:
        files.remove(mine)
        return False
    ledger(job).note_written(additions["save"])
    try:
        return list(together(job, _CALL, partial(_finish, mine))) == ranks
    except (OSError, ValueError):  # after a PeerError, others may have removed the last save
        files.remove([*mine, *(file._replace(finished=True) for file in mine)])
        raise


def _write(job: Job, mine: list[File], additions: Record, replacing: bool) -> None:
    exported = state.export(job, whole=True)
    for node, tensors in (
        zip(job.place.local, job.vectors.tensors, strict=True) if replacing else ()
    ):
        for name, tensor in zip(job.vectors.names, tensors, strict=True):
            if not tensor.isfinite().all():
                raise FloatingPointError(
                    f"node {node} has NaN or infinity in parameter {name}, so the last checkpoint "
                    "is kept: resume from that, or save to another directory to inspect this state"
                )
    for file in mine:
        files.write(file, state.seal(exported[file.node] | additions))
    files.sync(mine[0].root, mine[0].save)
    try:
        state.prepare(job, [files.read(file, mapped=True) for file in mine])
    except ValueError as error:
        raise ValueError(f"the new save would not load, so the last one stands: {error}") from error


def _finish(mine: list[File]) -> None:
    for file in mine:
        files.finish(file)
    files.sync(mine[0].root, mine[0].save)
