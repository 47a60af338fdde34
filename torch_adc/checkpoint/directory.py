"""Lists the saves that a checkpoint directory holds across all hosts."""

import contextlib
import enum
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
class History:
    """Records which saves an optimizer has written or loaded, by their random identifiers.

    Attributes:
        used: the time at which the optimizer last wrote or loaded each save.
        written: the saves that the optimizer wrote.
        directories: each rank's directory, from the last call in which every rank named one.
    """

    used: dict[str, float] = field(default_factory=dict)
    written: set[str] = field(default_factory=set)
    directories: dict[int, str] = field(default_factory=dict)

    def record_use(self, identifier: str) -> None:
        self.used[identifier] = time.perf_counter()


_histories: weakref.WeakKeyDictionary[Driver, History] = weakref.WeakKeyDictionary()
_histories_lock = threading.Lock()  # Each thread may have an optimizer of its own.


class SaveFlag(enum.Flag):
    """Says how a save relates to the optimizer that is saving or loading."""

    NONE = 0
    COMPATIBLE = enum.auto()  # It has the same model, algorithm, graph and base optimizer.
    SAME_RUN = enum.auto()  # It has this optimizer's run ID.
    FROM_SWARM = enum.auto()  # A member of a swarm wrote it.
    USED = enum.auto()  # This optimizer wrote or loaded it.
    WRITTEN = enum.auto()  # This optimizer wrote it.
    # Another open optimizer of this process wrote or loaded it after this one was built.
    USED_BY_OTHER = enum.auto()


@dataclass
class Save:
    """Describes one numbered folder of a checkpoint directory.

    Attributes:
        total: the number of files that the save has when it is complete.
        finished, partial: the nodes that have a finished or a partial file on some host.
        progress: the number of steps that have gone into the saved weights.
        identifiers: the save identifiers in its files. There is exactly one, unless the files are
            unreadable or come from different saves.
        flags: the union of the flags that the ranks found for it.
    """

    number: int
    total: int
    finished: set[int] = field(default_factory=set)
    partial: set[int] = field(default_factory=set)
    run: str = ""
    progress: int = 0
    identifiers: set[str] = field(default_factory=set)
    flags: SaveFlag = SaveFlag.NONE

    @property
    def complete(self) -> bool:
        return len(self.finished) >= self.total

    @property
    def damaged(self) -> bool:
        """Return whether files have gone missing.

        A killed writer cannot cause this, since no file is finished before all are written.
        """
        return bool(self.finished) and len(self.finished | self.partial) < self.total

    @property
    def compatible(self) -> bool:
        return SaveFlag.COMPATIBLE in self.flags

    @property
    def same_run(self) -> bool:
        return SaveFlag.SAME_RUN in self.flags


class Directory:
    """Gives access to a checkpoint directory during one collective call.

    All ranks must construct it together.

    Attributes:
        root: this rank's directory. Each shard of a model has its own, inside the given one.
    """

    def __init__(self, driver: Driver, call: Call, given: Path) -> None:
        self.driver, self.call = driver, call
        with _histories_lock:
            self.history = _histories.setdefault(driver, History())
        self.root = self._own_path(given) / driver.placement.shard

    def scan(self) -> tuple[list[Save], list[int]]:
        """Return the saves, newest first, and the ranks that reported. All ranks must call this."""

        def list_local_files() -> list[Any]:
            return [row for found in files.by_save(self.root) for row in self._describe(found)]

        saves: dict[tuple[int, int], Save] = {}
        reports = self.call.together(list_local_files)
        for report in reports.values():
            for number, node, total, finished, metadata in report:
                save = saves.setdefault((number, total), Save(number, total))
                (save.finished if finished else save.partial).add(node)
                if metadata:
                    identifier, save.run, save.progress, flags = metadata
                    save.identifiers.add(identifier)
                    save.flags |= SaveFlag(flags)
        return [saves[key] for key in sorted(saves, reverse=True)], list(reports)

    def _own_path(self, given: Path) -> Path:
        """Return the directory that the user means for this rank.

        Under `Join`, a rank that is out of batches is given the lowest caller's directory. It looks
        its own up in the history.
        """
        call, known = self.call, self.history.directories
        named = call.gather(str(given))
        if set(call.callers) >= set(named):
            self.history.directories = named
        elif known.get(call.callers[0]) == named.get(call.callers[0], ""):
            return given if call.rank in call.callers else Path(known[call.rank])
        elif len(set(known.values())) > 1 or len(set(named.values())) > 1:
            raise ValueError(
                f"{call.name} does not know the directory of a rank that is out of batches under "
                "Join: use one path on all ranks, or make the call once with these paths before "
                "the Join"
            )
        return given

    def _describe(self, found: list[files.File]) -> list[Any]:
        """Return a row for each file of one save, with the first readable file's metadata."""
        local = self.driver.placement.local
        finished = [file for file in found if file.finished]
        for source in sorted(finished, key=lambda file: file.node not in local):
            label = None
            with contextlib.suppress(ValueError):  # The file is damaged, or was just removed.
                label = record.label(files.peek(source))
            if label:
                flags = self._flags(label, source.node)
                metadata = label.save, label.run, label.progress, flags.value
                return [(*file[:4], metadata) for file in found]
        return [(*file[:4], None) for file in found if os.path.lexists(file.path)]

    def _flags(self, label: record.Label, node: int) -> SaveFlag:
        driver = self.driver
        with _histories_lock:
            used_by_other = any(
                history.used.get(label.save, 0) > driver.built_at
                for other, history in _histories.items()
                if other is not driver and not other.closed
            )
        conditions = {
            SaveFlag.COMPATIBLE: driver.store.fits(label, node),
            SaveFlag.SAME_RUN: label.run == driver.run,
            SaveFlag.FROM_SWARM: label.in_swarm,
            SaveFlag.USED: label.save in self.history.used,
            SaveFlag.WRITTEN: label.save in self.history.written,
            SaveFlag.USED_BY_OTHER: used_by_other,
        }
        return SaveFlag(sum(flag.value for flag, holds in conditions.items() if holds))
