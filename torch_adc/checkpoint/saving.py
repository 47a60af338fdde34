"""Writes a new save beside the previous one, and only then removes the previous one."""

import dataclasses
import os
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from ..drivers.base import Driver
from ..drivers.calls import Call, collective
from ..drivers.record import NodeRecord
from ..optimizer import DecentralizedOptimizer, driver_of
from . import files
from .directory import Directory, Save, SaveFlag
from .files import File
from .reservation import Reservation, reserve

_ATTEMPTS = 50  # An attempt fails only if a rank is lost or another program saves.


def save_checkpoint(
    directory: str | os.PathLike[str], optimizer: DecentralizedOptimizer, extra: Any = None
) -> None:
    """Save the model and optimizer state of every surviving node, replacing this run's last save.

    This is a collective call. No model crosses the network: each rank writes its own nodes, and
    reads them back as a check. If any rank fails, all ranks raise, the new files are removed and
    the previous save is kept.

    Args:
        directory: where to save. It is created if necessary. Saves of other runs in it are kept. So
            is a more advanced save of this run, unless this optimizer wrote or loaded it. Other
            programs may save there at the same time.
        optimizer: the optimizer to save, together with its models.
        extra: anything else that you need to resume, such as a scheduler's state dict. It may hold
            tensors, arrays, numbers, strings and standard containers. `load_checkpoint` returns it.

    Raises:
        TypeError: `extra` or a module's extra state holds a value that could not be loaded.
        FloatingPointError: a good save would be replaced by a state with NaN or infinity.
        OSError: this rank could not write its files.
        ValueError: another rank failed, or another optimizer of this process with the same model
            and configuration uses the same directory.
    """
    if message := _save(driver_of(optimizer), Path(directory), extra):
        warnings.warn(message, stacklevel=2)


@collective("save_checkpoint()")
def _save(driver: Driver, call: Call, path: Path, extra: Any) -> str | None:
    return _Writer(driver, call, path).save(extra)


class _Writer(Directory):
    """Carries out one call of `save_checkpoint`."""

    def save(self, extra: Any) -> str | None:
        """Write a save, remove those that it replaces, and return any warning for the user."""
        for attempt in range(_ATTEMPTS):
            with reserve(self.call, self.root) as reservation:
                saves, ranks = self.scan()
                _require_unshared(self.root, saves)
                older = [save for save in saves if save.number < reservation.number]
                # If every attempt did this, writers that cannot see each other's locks might
                # remove each other's files forever.
                if not attempt:
                    self._remove_abandoned(reservation, older)
                progress = self._attempt(reservation, extra, older, ranks)
            if progress is not None:
                self._remove([save for save in older if _is_replaced(save, progress)])
                self.call.gather(None)
                return _other_run_warning(self.root, older)
        raise OSError(
            f"other programs that save to {self.root} keep removing this one's unfinished files, "
            "as the file system does not share locks between hosts: give each its own directory"
        )

    def _remove_abandoned(self, reservation: Reservation, older: list[Save]) -> None:
        """Free disk space by removing the files that killed writers have left."""
        reports = self.call.together(reservation.remove_abandoned)
        abandoned = {key for keys in reports.values() for key in keys}
        self._remove([save for save in older if (save.number, save.total) in abandoned])

    def _remove(self, saves: list[Save]) -> None:
        """Remove the files of `saves`, but only those of local nodes if a link has been lost.

        An unreachable node may still be training, and needs its last file.
        """
        local, intact = self.driver.placement.local, not self.driver.stats().lost_links
        files.remove(
            file
            for save in saves
            for file in files.of_save(self.root, save.number)
            if file.total == save.total and (file.node in local or intact)
        )

    def _attempt(
        self, reservation: Reservation, extra: Any, older: list[Save], ranks: list[int]
    ) -> int | None:
        """Write a save and return its progress, or None if a rank or the reservation was lost."""
        placement, number = self.driver.placement, reservation.number
        nodes = [node for node, rank in enumerate(placement.ranks) if rank in ranks]
        fields = {"save": reservation.identifier, "nodes": nodes, "extra": extra}
        own_files = [File(number, node, len(nodes), False, self.root) for node in placement.local]
        usable = SaveFlag.COMPATIBLE | SaveFlag.USED
        has_good_save = any(save.complete and save.flags & usable for save in older)
        rates, progress = self._rates_to_save(ranks), 0
        on_all_ranks = partial(_run_on_all_ranks, self.call, reservation, ranks)

        def write() -> None:
            nonlocal progress
            records = self.driver.export(whole=True, rates=rates)
            for file, record in zip(own_files, records, strict=True):
                if has_good_save:
                    _require_finite(record)
                files.write(file, dataclasses.replace(record, **fields))
                progress = record.progress
            files.sync(self.root, number)
            self._verify(own_files)

        def finish() -> None:
            for file in own_files:
                files.finish(file)
            files.sync(self.root, number)

        written = False
        try:
            written = on_all_ranks(write)
        finally:
            if not written:
                files.remove(own_files)
        if not written:
            return None
        self.history.record_use(reservation.identifier)
        self.history.written.add(reservation.identifier)
        try:
            return progress if on_all_ranks(finish) else None
        except (OSError, ValueError):
            # A PeerError keeps the new files, as other ranks may have removed the previous save.
            files.remove([*own_files, *(file._replace(finished=True) for file in own_files)])
            raise

    def _rates_to_save(self, ranks: list[int]) -> list[float | None] | None:
        """Return the learning rates to save in place of this rank's own, if any.

        A rank that is out of batches saves the lowest caller's `extra`, and so needs its rates too.
        """
        callers = self.call.callers
        if set(callers) >= set(ranks):
            return None
        rates = self.call.gather(self.driver.models.base.rates())
        return None if self.call.rank in callers else rates.get(callers[0])

    def _verify(self, written: list[File]) -> None:
        """Read the new files back, and raise unless they can be loaded."""
        try:
            self.driver.prepare_load([files.read(file, mapped=True) for file in written])
        except ValueError as error:
            raise ValueError(
                f"the new save would not load, so the previous one is kept: {error}"
            ) from error


def _run_on_all_ranks(
    call: Call, reservation: Reservation, ranks: list[int], work: Callable[[], None]
) -> bool:
    """Run `work` on all ranks, and return False if a rank or the reservation was lost meanwhile."""

    def attempt() -> bool:
        try:
            work()
        except (OSError, ValueError):
            if reservation.exists():
                raise
            return False
        return True

    done = [rank for rank, succeeded in call.together(attempt).items() if succeeded]
    return all(call.across_shards(done == ranks))


def _require_unshared(root: Path, saves: list[Save]) -> None:
    """Raise if an identically configured optimizer of this process uses the same directory."""
    if any(s.compatible and SaveFlag.USED_BY_OTHER in s.flags and not s.same_run for s in saves):
        raise ValueError(
            f"{root} holds the checkpoint of another optimizer in use, whose model and settings "
            "are the same, so that no load could tell the two apart: give each its own directory"
        )


def _require_finite(record: NodeRecord) -> None:
    if name := record.not_finite():
        raise FloatingPointError(
            f"node {record.node} has NaN or infinity in {name}, so the last checkpoint is kept: "
            "resume from that, or save to another directory to inspect this state"
        )


def _is_replaced(save: Save, progress: int) -> bool:
    """Return whether a new save with that progress makes the older `save` unnecessary."""
    if not save.same_run or len(save.identifiers) > 1:
        return False
    if SaveFlag.USED in save.flags:
        return True
    return save.compatible and save.progress < progress and not save.partial


def _other_run_warning(root: Path, older: list[Save]) -> str | None:
    """Return a warning if this run first saves beside another, as the script may lack a load."""
    compatible = [save for save in older if save.complete and save.compatible]
    if not compatible or any(save.same_run for save in compatible):
        return None
    other = max(compatible, key=lambda save: save.progress)
    return (
        f"{files.folder(root, other.number)} is the save of another run at step {other.progress}. "
        "It is kept, but load_checkpoint() will now prefer this run's. To resume the other run, "
        f"load it with save={other.number}. If it is no longer needed, delete that folder"
    )
