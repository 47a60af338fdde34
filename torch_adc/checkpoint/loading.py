"""Resuming from a save on all ranks or on none."""

import os
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from ..drivers.base import Driver
from ..drivers.calls import Call, collective
from ..drivers.record import NodeRecord
from ..optimizer import DecentralizedOptimizer, driver_of
from . import files
from .choosing import choose
from .survey import ledger, own_directory, survey

_ATTEMPTS = 50  # Each failure means that another program has saved in the time of one read.


def load_checkpoint(
    directory: str | os.PathLike[str], optimizer: DecentralizedOptimizer, *, save: int | None = None
) -> Any:
    """Resume from a save, and return the `extra` of this process's first node.

    Collective. If any rank cannot load its part, all ranks raise and nothing changes.

    Args:
        directory: as it was given to `save_checkpoint`.
        optimizer: the job to resume. It becomes part of the save's run.
        save: the number of the folder to load, such as 7 for `save-000007`. By default it is the
            save that is furthest on in this job's run or else in the run that saved last. A
            warning names any other that might have been meant.

    Raises:
        FileNotFoundError: no save was ever completed in `directory`.
        ValueError: the save is damaged, incomplete, mixed, or for another job, or there is none of
            that number.
    """
    if save is not None and not isinstance(save, int):
        raise TypeError(f"save={save!r} is invalid: pass a number, such as 7 for save-000007")
    extra, cautions = _load(driver_of(optimizer), Path(directory), save)
    for caution in cautions:
        warnings.warn(caution, stacklevel=2)
    return extra


@collective("load_checkpoint()")
def _load(driver: Driver, call: Call, root: Path, wanted: int | None) -> tuple[Any, list[str]]:
    root = own_directory(driver, call, root)
    for _ in range(_ATTEMPTS):
        if found := _read(driver, call, root, wanted):
            saved, cautions = found
            driver.load_together(call, saved)
            ledger(driver).note(saved[0].save or "")
            return saved[0].extra, cautions
    raise ValueError(
        f"another program replaces the save in {root} faster than it can be read: save less often"
    )


def _read(
    driver: Driver, call: Call, root: Path, wanted: int | None
) -> tuple[list[NodeRecord], list[str]] | None:
    """Returns the records and any warnings, or None if the save was replaced meanwhile."""
    saved: list[NodeRecord] = []
    cautions: list[str] = []
    saves = survey(driver, call, root)[0]
    # A kill may have left a save complete for only some shards. Then all still have the one before.
    complete = call.across_shards({save.number for save in saves if save.complete})
    if common := set.intersection(*complete):
        saves = [save for save in saves if save.number in common or not save.complete]
    chosen = call.together(partial(choose, root, saves, wanted, cautions))
    number = min(call.across_shards(chosen[call.rank]))

    errors: list[ValueError] = []

    def read() -> list[tuple[int, int, str]]:
        try:
            saved.extend(_read_local(driver, root, number, cautions))
        except ValueError as error:
            errors.append(error)
        return [(record.node, record.step, record.save or "") for record in saved]

    def complain() -> None:
        if errors:
            raise errors[0]

    reports = call.together(read).values()
    if not all(call.across_shards(all(reports))):
        remains = any(s.number == number and s.complete for s in survey(driver, call, root)[0])
        if common and not all(call.across_shards(remains)):
            return None
        call.together(complain)
    marks = [mark for each in reports for mark in each]
    for node, step, save in marks:
        if save != marks[0][2]:
            raise ValueError(
                f"the checkpoint in {root} is mixed: node {marks[0][0]} is at step {marks[0][1]} "
                f"and node {node} at step {step} of another save. Restore the files of one save"
            )
    if len(steps := set(call.across_shards(marks[0][1]))) > 1:
        raise ValueError(
            f"the checkpoint in {root.parent} is mixed: its shards are at steps {sorted(steps)}. "
            "Restore the files of one save"
        )
    return saved, cautions


def _read_local(driver: Driver, root: Path, number: int, cautions: list[str]) -> list[NodeRecord]:
    placement = driver.placement
    here = {file.node: file for file in files.of_save(root, number) if file.finished}
    saved = {node: files.read(here[node]) for node in placement.local if node in here}
    witness = next(iter(saved.values()), None) or (files.read(here[min(here)]) if here else None)
    if witness is not None:
        driver.store.check(witness)
    for node in placement.local:
        if node not in saved:
            if witness is None or node in (witness.nodes or ()):
                raise ValueError(
                    f"{files.folder(root, number)} has no file for node {node} on this host: copy "
                    "that folder here from the other hosts, or give each host the rank it had"
                )
            donor = min(here, key=lambda other: abs(other - node))
            cautions.append(
                f"node {node} was lost before this save, and restarts as a copy of node {donor}"
            )
            copied = files.read(here[donor])
            saved[node] = replace(copied, node=node, bytes_sent=0, bytes_uncompressed=0)
    assert witness is not None
    if len(witness.nodes or ()) == len(placement.topology):
        return [saved[node] for node in placement.local]
    # With a node missing, the round in flight is incomplete and the drift terms no longer cancel.
    return [replace(saved[node], message=None, memory={}, links=None) for node in placement.local]
