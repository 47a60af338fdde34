"""Writing a save beside the last one, and only then removing that."""

import dataclasses
import os
import secrets
import warnings
from functools import partial
from pathlib import Path
from typing import Any

from ..optimizer import DecentralizedOptimizer, job_of
from ..runtime import views
from ..runtime.job import Job
from ..runtime.meeting import collective, gather, together
from ..runtime.saved import exporting, loading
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
        FloatingPointError: a good save would be replaced by a diverged state.
        OSError: this rank could not write.
        ValueError: another rank failed, or a look-alike optimizer uses the same directory.
    """
    if _save(job_of(optimizer), Path(directory), extra):
        warnings.warn(
            f"{directory} also holds the save of an earlier optimizer that is still open and just "
            "like this one. A later run cannot tell them apart, and keeps only the newer: give "
            "each its own directory, or close the earlier one",
            stacklevel=2,
        )


@collective(_CALL)
def _save(job: Job, root: Path, extra: Any) -> bool:
    """Returns whether a look-alike's save was left beside the new one."""
    root = own_directory(job, _CALL, root)
    older, ranks = survey(job, _CALL, root)
    while not _attempt(job, root, extra, older, ranks):
        older, ranks = survey(job, _CALL, root)
    replaced = {save.number for save in older if _is_replaced(save)}
    local, intact = views.seat(job).local, views.standing(job).intact
    # A node out of reach may be training on, so its last file is not ours to remove.
    files.remove(
        file
        for file in files.find(root)
        if file.save in replaced and (file.node in local or intact)
    )
    gather(job, _CALL, None)
    return any({"fits", "claimed"} <= save.traits for save in older)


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
    identifier = gather(job, _CALL, secrets.token_hex(8))
    seat = views.seat(job)
    nodes = [node for node, rank in enumerate(seat.owners) if rank in ranks]
    additions = {"save": identifier[min(identifier)], "nodes": nodes, "extra": extra}
    number = older[0].number + 1 if older else 1
    mine = [File(number, node, len(nodes), False, root) for node in seat.local]
    replacing = any(save.complete and _is_replaced(save) for save in older)
    rates = _rates_to_save(job, ranks)
    try:
        written = together(job, _CALL, partial(_write, job, mine, additions, replacing, rates))
    except BaseException:
        files.remove(mine)
        raise
    if list(written) != ranks:
        files.remove(mine)
        return False
    ledger(job).note(additions["save"])
    try:
        return list(together(job, _CALL, partial(_finish, mine))) == ranks
    except (OSError, ValueError):  # after a PeerError, others may have removed the last save
        files.remove([*mine, *(file._replace(finished=True) for file in mine)])
        raise


def _rates_to_save(job: Job, ranks: list[int]) -> list[float | None] | None:
    """A rank that is out of batches saves the lowest caller's `extra`, and so its rates too."""
    callers, rank = views.standing(job).callers, views.seat(job).rank
    if set(callers) >= set(ranks):
        return None
    rates = gather(job, _CALL, views.rates(job))
    return None if rank in callers else rates.get(callers[0])


def _write(
    job: Job,
    mine: list[File],
    additions: dict[str, Any],
    replacing: bool,
    rates: list[float | None] | None,
) -> None:
    for file, record in zip(mine, exporting.export(job, whole=True, rates=rates), strict=True):
        if replacing and (name := record.not_finite()):
            raise FloatingPointError(
                f"node {record.node} has NaN or infinity in {name}, so the last "
                "checkpoint is kept: resume from that, or save to another directory to inspect this"
            )
        files.write(file, dataclasses.replace(record, **additions))
    files.sync(mine[0].root, mine[0].save)
    try:
        loading.prepare(job, [files.read(file, mapped=True) for file in mine])
    except ValueError as error:
        raise ValueError(f"the new save would not load, so the last one stands: {error}") from error


def _finish(mine: list[File]) -> None:
    for file in mine:
        files.finish(file)
    files.sync(mine[0].root, mine[0].save)
