"""Choosing a save, and resuming from it on all ranks or on none."""

import os
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..optimizer import DecentralizedOptimizer, job_of
from ..runtime import views
from ..runtime.job import Job
from ..runtime.meeting import across_shards, collective, together
from ..runtime.saved import loading
from ..runtime.saved.record import NodeRecord
from . import files
from .survey import Save, ledger, own_directory, survey

_CALL = "load_checkpoint()"


def load_checkpoint(directory: str | os.PathLike[str], optimizer: DecentralizedOptimizer) -> Any:
    """Resume from this job's newest save, and return the `extra` of this process's first node.

    Collective. If any rank cannot load its part, all ranks raise and nothing changes.

    Raises:
        FileNotFoundError: no save was ever completed in `directory`.
        ValueError: the save is damaged, incomplete, mixed, or for another job.
    """
    extra, cautions = _load(job_of(optimizer), Path(directory))
    for caution in cautions:
        warnings.warn(caution, stacklevel=2)
    return extra


@collective(_CALL)
def _load(job: Job, root: Path) -> tuple[Any, list[str]]:
    saved: list[NodeRecord] = []
    cautions: list[str] = []
    root = own_directory(job, _CALL, root)
    saves = survey(job, _CALL, root)[0]
    # A kill may have left one shard's newest save unfinished. Then all still have the one before.
    chosen = together(job, _CALL, lambda: _choose(root, saves, cautions))[views.seat(job).rank]
    number = min(across_shards(job, chosen))

    def read() -> list[tuple[int, int, str]]:
        saved.extend(_read_local(job, root, number, cautions))
        return [(record.node, record.step, record.save or "") for record in saved]

    marks = [mark for each in together(job, _CALL, read).values() for mark in each]
    for node, step, save in marks:
        if save != marks[0][2]:
            raise ValueError(
                f"the checkpoint in {root} is mixed: node {marks[0][0]} is at step {marks[0][1]} "
                f"and node {node} at step {step} of another save. Restore the files of one save"
            )
    if len(steps := set(across_shards(job, marks[0][1]))) > 1:
        raise ValueError(
            f"the checkpoint in {root.parent} is mixed: its shards are at steps {sorted(steps)}. "
            "Restore the files of one save"
        )
    loading.load_together(job, _CALL, saved)
    ledger(job).note(marks[0][2])
    return saved[0].extra, cautions


def _choose(root: Path, saves: list[Save], cautions: list[str]) -> int:
    """If all saves are of other jobs, the newest serves to say how they differ."""
    saves = [save for save in saves if save.complete or save.damaged]
    if not saves:
        raise FileNotFoundError(f"there is no complete checkpoint in {root}")
    ours = [save for save in saves if "fits" in save.traits or "readable" not in save.traits]
    if any("own" in save.traits and save.complete for save in ours):
        ours = [save for save in ours if "claimed" not in save.traits]
    faults: list[str] = []
    for save in ours or saves:
        if (
            save.complete
            and "readable" not in save.traits
            and any("fits" in s.traits for s in ours)
        ):
            faults.append(f"{files.folder(root, save.number)} is damaged, whichever job it is of")
            continue
        if save.complete:
            cautions += [f"{fault}, so an older save was loaded" for fault in faults]
            return save.number
        faults.append(
            f"{files.folder(root, save.number)} is incomplete: it has only nodes "
            f"{sorted(save.finished)} of its {save.total}"
        )
    raise ValueError(
        f"{faults[0]}. Restore the missing files, perhaps from other hosts, or move that folder "
        'away to start afresh. The "model" entry of each file still holds its weights'
    )


def _read_local(job: Job, root: Path, number: int, cautions: list[str]) -> list[NodeRecord]:
    seat = views.seat(job)
    here = {file.node: file for file in files.find(root) if file.save == number and file.finished}
    saved = {node: files.read(here[node]) for node in seat.local if node in here}
    witness = next(iter(saved.values()), None) or (files.read(here[min(here)]) if here else None)
    if witness is not None:
        loading.check_terms(job, witness)
    for node in seat.local:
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
    if len(witness.nodes or ()) == len(seat.topology):
        return [saved[node] for node in seat.local]
    # With a node missing, the round in flight is incomplete and the drift terms no longer cancel.
    return [replace(saved[node], message=None, memory={}, links=None) for node in seat.local]
