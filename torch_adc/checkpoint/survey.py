"""Which saves a directory holds across all hosts, and whose they are."""

import contextlib
import os
import threading
import time
import weakref
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ..drivers import record
from ..drivers.base import Driver
from ..drivers.calls import Call
from . import files


@dataclass
class Ledger:
    """What a job has done with checkpoints. Saves go by their random identifiers.

    Attributes:
        used: when it wrote or loaded each.
        written: those that it wrote.
        directories: each rank's, the last time that all of them named one.
    """

    used: dict[str, float] = field(default_factory=dict)
    written: set[str] = field(default_factory=set)
    directories: dict[int, str] = field(default_factory=dict)

    def note(self, identifier: str) -> None:
        self.used[identifier] = time.perf_counter()


_ledgers: weakref.WeakKeyDictionary[Driver, Ledger] = weakref.WeakKeyDictionary()
_ledgers_lock = threading.Lock()  # each thread may have a job of its own


def ledger(driver: Driver) -> Ledger:
    with _ledgers_lock:
        return _ledgers.setdefault(driver, Ledger())


def own_directory(driver: Driver, call: Call, given: Path) -> Path:
    """Each shard of a model has a checkpoint of its own, within the given one. Collective."""
    return _as_called(driver, call, given) / driver.placement.shard


def _as_called(driver: Driver, call: Call, given: Path) -> Path:
    """A rank that is out of batches under Join is given the lowest caller's."""
    named = call.gather(str(given))
    callers = call.callers
    known, rank = ledger(driver).directories, call.rank
    if set(callers) >= set(named):
        ledger(driver).directories = named
    elif known.get(callers[0]) == named.get(callers[0], ""):
        return given if rank in callers else Path(known[rank])
    elif len(set(known.values())) > 1 or len(set(named.values())) > 1:
        raise ValueError(
            f"{call.name} does not know the directory of a rank that is out of batches under Join: "
            "use one path on all ranks, or make the call once with these paths before the Join"
        )
    return given


@dataclass
class Save:
    """One numbered folder.

    Attributes:
        finished, partial: the nodes that have such a file on some host.
        progress: the steps that have gone into its weights.
        identifiers: what its files give as their save's. There is one, unless they are unreadable
            or mixed.
        traits: what any rank found to hold of it.
            "fits": it is of this model, rule, graph and base optimizer.
            "same run": it is of this job's run.
            "swarm": a member of one wrote it.
            "used": this job wrote or loaded it.
            "written": this job wrote it.
            "rival": another open optimizer of this process wrote or loaded it after this job was
                built, so the two are in use together.
    """

    number: int
    total: int
    finished: set[int] = field(default_factory=set)
    partial: set[int] = field(default_factory=set)
    run: str = ""
    progress: int = 0
    identifiers: set[str] = field(default_factory=set)
    traits: set[str] = field(default_factory=set)

    @property
    def complete(self) -> bool:
        return len(self.finished) >= self.total

    @property
    def damaged(self) -> bool:
        """No file is finished before all are written, so a kill cannot have caused this."""
        return bool(self.finished) and len(self.finished | self.partial) < self.total


def _traits(driver: Driver, label: record.Label, node: int) -> list[str]:
    mine = ledger(driver)
    with _ledgers_lock:
        uses = [
            theirs.used.get(label.save, 0)
            for other, theirs in _ledgers.items()
            if other is not driver and not other.closed
        ]
    traits = {
        "fits": driver.store.fits(label, node),
        "same run": label.run == driver.run,
        "swarm": label.in_swarm,
        "used": label.save in mine.used,
        "written": label.save in mine.written,
        "rival": any(when > driver.built_at for when in uses),
    }
    return [name for name, holds in traits.items() if holds]


def _report(driver: Driver, found: list[files.File]) -> list[Any]:
    """Lists the files of one save, each with what the first readable one says of that save."""
    local = driver.placement.local
    finished = [file for file in found if file.finished]
    for source in sorted(finished, key=lambda file: file.node not in local):
        label = None
        with contextlib.suppress(ValueError):  # it is damaged, or was removed just now
            label = record.label(files.peek(source))
        if label:
            facts = label.save, label.run, label.progress, _traits(driver, label, source.node)
            return [(*file[:4], facts) for file in found]
    return [(*file[:4], None) for file in found if os.path.lexists(file.path)]


def survey(driver: Driver, call: Call, root: Path) -> tuple[list[Save], list[int]]:
    """Returns the saves, newest first, and the ranks that reported. Collective."""

    def look() -> list[Any]:
        return [line for found in files.by_save(root) for line in _report(driver, found)]

    saves: dict[tuple[int, int], Save] = {}
    reports = call.together(look)
    for report in reports.values():
        for number, node, total, finished, facts in report:
            save = saves.setdefault((number, total), Save(number, total))
            (save.finished if finished else save.partial).add(node)
            if facts:
                identifier, save.run, save.progress, traits = facts
                save.identifiers.add(identifier)
                save.traits.update(traits)
    return [saves[key] for key in sorted(saves, reverse=True)], list(reports)
