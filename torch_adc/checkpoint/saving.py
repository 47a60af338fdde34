"""Writing a save beside the last one, and only then removing that."""

import dataclasses
import os
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from ..drivers.base import Driver
from ..drivers.calls import Call, collective
from ..optimizer import DecentralizedOptimizer, driver_of
from . import files
from .claims import Claim, claimed
from .files import File
from .survey import Save, ledger, own_directory, survey

_ATTEMPTS = 50  # Each failure means a lost rank, or that another program has saved.


def save_checkpoint(
    directory: str | os.PathLike[str], optimizer: DecentralizedOptimizer, extra: Any = None
) -> None:
    """Save the model and optimizer state of every surviving node, replacing this run's last save.

    Collective. No model crosses the network: each rank writes its own nodes, and reads them back.
    If any rank fails, all raise, their new files are removed and the last save stands.

    Args:
        directory: made if need be. Saves of other runs in it are left alone, and so is any that is
            further on, unless this job wrote or loaded it. Others may save there at the same time.
        optimizer: the job to save.
        extra: anything else to resume with, such as a scheduler's state dict, as tensors, arrays,
            numbers, strings and standard containers. `load_checkpoint` returns it.

    Raises:
        TypeError: `extra` or a module's extra state holds a value that could not be loaded.
        FloatingPointError: a good save would be replaced by a diverged state.
        OSError: this rank could not write.
        ValueError: another rank failed, or a look-alike optimizer uses the same directory.
    """
    if caution := _save(driver_of(optimizer), Path(directory), extra):
        warnings.warn(caution, stacklevel=2)


@collective("save_checkpoint()")
def _save(driver: Driver, call: Call, root: Path, extra: Any) -> str | None:
    """Returns a warning for the user, if there is one."""
    root = own_directory(driver, call, root)
    for attempt in range(_ATTEMPTS):
        with claimed(call, root) as claim:
            older, ranks = survey(driver, call, root)
            _refuse_rivals(root, older)
            older = [save for save in older if save.number < claim.number]
            if not attempt:  # or programs that cannot see each other's locks might never finish
                _clear_abandoned(driver, call, claim, older)
            progress = _attempt(driver, call, claim, extra, older, ranks)
        if progress is not None:
            _remove(driver, root, [save for save in older if _is_replaced(save, progress)])
            call.gather(None)
            return _caution(root, older)
    raise OSError(
        f"other programs that save to {root} keep removing this one's unfinished files, as the "
        "file system does not share locks between hosts: give each its own directory"
    )


def _refuse_rivals(root: Path, saves: list[Save]) -> None:
    if any({"fits", "rival"} <= save.traits and "same run" not in save.traits for save in saves):
        raise ValueError(
            f"{root} holds the checkpoint of another optimizer in use, whose model and settings "
            "are the same, so that no load could tell the two apart: give each its own directory"
        )


def _clear_abandoned(driver: Driver, call: Call, claim: Claim, older: list[Save]) -> None:
    """Makes room by removing what killed saves have left."""
    void = {key for keys in call.together(claim.void_abandoned).values() for key in keys}
    _remove(driver, claim.root, [save for save in older if (save.number, save.total) in void])


def _is_replaced(save: Save, progress: int) -> bool:
    if "same run" not in save.traits or len(save.identifiers) > 1:
        return False
    if "used" in save.traits:
        return True
    return "fits" in save.traits and save.progress < progress and not save.partial


def _remove(driver: Driver, root: Path, saves: list[Save]) -> None:
    """A node out of reach may be training on, so its last file is not ours to remove."""
    local, intact = driver.placement.local, not driver.stats().lost_links
    files.remove(
        file
        for save in saves
        for file in files.of_save(root, save.number)
        if file.total == save.total and (file.node in local or intact)
    )


def _caution(root: Path, older: list[Save]) -> str | None:
    """Speaks up when a run first saves beside another, as its script may have missed a load."""
    alike = [save for save in older if save.complete and "fits" in save.traits]
    if not alike or any("same run" in save.traits for save in alike):
        return None
    other = max(alike, key=lambda save: save.progress)
    return (
        f"{files.folder(root, other.number)} is the save of another run at step {other.progress}. "
        "It is kept, but load_checkpoint() will now prefer this run's. To resume the other run, "
        f"load it with save={other.number}. If it is no longer needed, delete that folder"
    )


def _attempt(
    driver: Driver, call: Call, claim: Claim, extra: Any, older: list[Save], ranks: list[int]
) -> int | None:
    """Returns the new save's progress, or None if a rank or the claim was lost on the way."""
    placement = driver.placement
    nodes = [node for node, rank in enumerate(placement.ranks) if rank in ranks]
    additions = {"save": claim.identifier, "nodes": nodes, "extra": extra}
    mine = [File(claim.number, node, len(nodes), False, claim.root) for node in placement.local]
    has_good = any(save.complete and save.traits & {"fits", "used"} for save in older)
    rates, progress = _rates_to_save(driver, call, ranks), [0]

    def write() -> None:
        progress[0] = _write(driver, mine, additions, has_good, rates)

    written = False
    try:
        written = _all_did(call, claim, ranks, write)
    finally:
        if not written:
            files.remove(mine)
    if not written:
        return None
    ledger(driver).note(claim.identifier)
    ledger(driver).written.add(claim.identifier)
    try:
        return progress[0] if _all_did(call, claim, ranks, partial(_finish, mine)) else None
    except (OSError, ValueError):  # after a PeerError, others may have removed the last save
        files.remove([*mine, *(file._replace(finished=True) for file in mine)])
        raise


def _all_did(call: Call, claim: Claim, ranks: list[int], work: Callable[[], None]) -> bool:
    """Does `work` on all ranks. Returns False if a rank or the claim was lost meanwhile."""

    def attempt() -> bool:
        try:
            work()
        except (OSError, ValueError):
            if claim.stands():
                raise
            return False
        return True

    done = [rank for rank, did in call.together(attempt).items() if did]
    return all(call.across_shards(done == ranks))


def _rates_to_save(driver: Driver, call: Call, ranks: list[int]) -> list[float | None] | None:
    """A rank that is out of batches saves the lowest caller's `extra`, and so its rates too."""
    callers, rank = call.callers, call.rank
    if set(callers) >= set(ranks):
        return None
    rates = call.gather(driver.models.base.rates())
    return None if rank in callers else rates.get(callers[0])


def _write(
    driver: Driver,
    mine: list[File],
    additions: dict[str, Any],
    has_good: bool,
    rates: list[float | None] | None,
) -> int:
    """Returns the progress of what it wrote."""
    for file, record in zip(mine, driver.export(whole=True, rates=rates), strict=True):
        if has_good and (name := record.not_finite()):
            raise FloatingPointError(
                f"node {record.node} has NaN or infinity in {name}, so the last "
                "checkpoint is kept: resume from that, or save to another directory to inspect this"
            )
        files.write(file, dataclasses.replace(record, **additions))
    files.sync(mine[0].root, mine[0].save)
    try:
        driver.prepare_load([files.read(file, mapped=True) for file in mine])
    except ValueError as error:
        raise ValueError(f"the new save would not load, so the last one stands: {error}") from error
    return record.progress


def _finish(mine: list[File]) -> None:
    for file in mine:
        files.finish(file)
    files.sync(mine[0].root, mine[0].save)
