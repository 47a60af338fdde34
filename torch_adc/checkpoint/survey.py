"""Which saves a directory holds across all hosts, and whose they are."""

import contextlib
import time
import weakref
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ..runtime import views
from ..runtime.job import Job
from ..runtime.meeting import gather, together
from ..runtime.saved import loading, record
from . import files


@dataclass
class Ledger:
    """What a job has done with checkpoints. Saves go by their random identifiers.

    Attributes:
        used: when it wrote or loaded each.
        directories: each rank's, the last time that all of them named one.
    """

    used: dict[str, float] = field(default_factory=dict)
    directories: dict[int, str] = field(default_factory=dict)

    def note(self, identifier: str) -> None:
        self.used[identifier] = time.perf_counter()


_ledgers: weakref.WeakKeyDictionary[Job, Ledger] = weakref.WeakKeyDictionary()


def ledger(job: Job) -> Ledger:
    return _ledgers.setdefault(job, Ledger())


def own_directory(job: Job, call: str, given: Path) -> Path:
    """Each shard of a model has a checkpoint of its own, within the given one. Collective."""
    return _as_called(job, call, given) / views.seat(job).shard


def _as_called(job: Job, call: str, given: Path) -> Path:
    """A rank that is out of batches under Join is given the lowest caller's."""
    named = gather(job, call, str(given))
    callers = views.standing(job).callers
    known, rank = ledger(job).directories, views.seat(job).rank
    if set(callers) >= set(named):
        ledger(job).directories = named
    elif known.get(callers[0]) == named.get(callers[0], ""):
        return given if rank in callers else Path(known[rank])
    elif len(set(known.values())) > 1 or len(set(named.values())) > 1:
        raise ValueError(
            f"{call} does not know the directory of a rank that is out of batches under Join: use "
            "one path on all ranks, or make the call once with these paths before the Join"
        )
    return given


@dataclass
class Save:
    """One numbered folder.

    Attributes:
        finished, partial: the nodes that have such a file on some host.
        traits: what any rank found to hold of it.
            "readable": a file of it says whose it is.
            "fits": it is of this model, rule, graph and base optimizer.
            "own": this job wrote or loaded it.
            "claimed": it is not, and another open optimizer of this process did.
            "rival": that happened after this job was built, so the two are in use together.
    """

    number: int
    total: int
    finished: set[int] = field(default_factory=set)
    partial: set[int] = field(default_factory=set)
    traits: set[str] = field(default_factory=set)

    @property
    def complete(self) -> bool:
        return len(self.finished) >= self.total

    @property
    def damaged(self) -> bool:
        """No file is finished before all are written, so a kill cannot have caused this."""
        return bool(self.finished) and len(self.finished | self.partial) < self.total


def _traits(job: Job, found: list[files.File]) -> list[str]:
    seat, mine = views.seat(job), ledger(job)
    for file in sorted(found, key=lambda file: file.node not in seat.local):
        label = None
        with contextlib.suppress(ValueError):  # it is damaged
            label = record.label(files.peek(file))
        if label:
            own = label.save in mine.used
            claims = [
                theirs.used[label.save]
                for other, theirs in _ledgers.items()
                if label.save in theirs.used and not own and not views.standing(other).closed
            ]
            traits = {
                "readable": True,
                "fits": loading.fits(job, label, file.node),
                "own": own,
                "claimed": claims,
                "rival": any(when > seat.built_at for when in claims),
            }
            return [name for name, holds in traits.items() if holds]
    return []


def survey(job: Job, call: str, root: Path) -> tuple[list[Save], list[int]]:
    """The saves, newest first, and the ranks that reported. Collective."""

    def look() -> list[Any]:
        found = files.find(root)
        traits = {
            number: _traits(job, [file for file in found if file.save == number and file.finished])
            for number in {file.save for file in found}
        }
        return [(*file[:4], traits[file.save]) for file in found]

    saves: dict[tuple[int, int], Save] = {}
    reports = together(job, call, look)
    for report in reports.values():
        for number, node, total, finished, traits in report:
            save = saves.setdefault((number, total), Save(number, total))
            (save.finished if finished else save.partial).add(node)
            save.traits.update(traits)
    return [saves[key] for key in sorted(saves, reverse=True)], list(reports)
