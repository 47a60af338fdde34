"""Loads a save on all ranks, or on none of them."""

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
from .directory import Directory
from .selection import select_save

_ATTEMPTS = 50  # An attempt fails only if another program saves during the read.


def load_checkpoint(
    directory: str | os.PathLike[str], optimizer: DecentralizedOptimizer, *, save: int | None = None
) -> Any:
    """Resume from a checkpoint, and return the `extra` saved with this process's first node.

    This is a collective call. If any rank cannot load its part, all ranks raise and nothing
    changes.

    Args:
        directory: the directory that was given to `save_checkpoint`.
        optimizer: the optimizer to load into, together with its models. It continues the saved run.
        save: the number of the folder to load, such as 7 for `save-000007`. The default is the most
            advanced save of this optimizer's run, or else of the run that saved last. A warning
            names any other save that you might have meant.

    Raises:
        FileNotFoundError: no save was ever completed in `directory`.
        ValueError: the save is damaged or incomplete, mixes files of different saves, or has
            another model or configuration, or there is no save with that number.
    """
    if save is not None and not isinstance(save, int):
        raise TypeError(f"save={save!r} is invalid: pass a number, such as 7 for save-000007")
    extra, messages = _load(driver_of(optimizer), Path(directory), save)
    for message in messages:
        warnings.warn(message, stacklevel=2)
    return extra


@collective("load_checkpoint()")
def _load(driver: Driver, call: Call, path: Path, wanted: int | None) -> tuple[Any, list[str]]:
    return _Reader(driver, call, path).load(wanted)


class _Reader(Directory):
    """Carries out one call of `load_checkpoint`."""

    def load(self, wanted: int | None) -> tuple[Any, list[str]]:
        """Load a save, and return its `extra` and any warnings for the user."""
        for _ in range(_ATTEMPTS):
            messages: list[str] = []
            if saved := self._read(wanted, messages):
                self.driver.load_together(self.call, saved)
                self.history.record_use(saved[0].save or "")
                return saved[0].extra, messages
        raise ValueError(
            f"another program replaces the save in {self.root} faster than it can be read: save "
            "less often"
        )

    def _read(self, wanted: int | None, messages: list[str]) -> list[NodeRecord] | None:
        """Return the local nodes' records, or None if the save was replaced during the read.

        Warnings for the user are appended to `messages`.
        """
        call, saves = self.call, self.scan()[0]
        # A killed save may be complete for only some shards. All shards then have the previous one.
        complete = call.across_shards({save.number for save in saves if save.complete})
        if common := set.intersection(*complete):
            saves = [save for save in saves if save.number in common or not save.complete]
        chosen = call.together(partial(select_save, self.root, saves, wanted, messages))
        number = min(call.across_shards(chosen[call.rank]))

        saved: list[NodeRecord] = []
        errors: list[ValueError] = []

        def read() -> list[tuple[int, int, str]]:
            try:
                saved.extend(self._read_local(number, messages))
            except ValueError as error:
                errors.append(error)
            return [(record.node, record.step, record.save or "") for record in saved]

        def raise_read_error() -> None:
            if errors:
                raise errors[0]

        reports = call.together(read).values()
        if not all(call.across_shards(all(reports))):
            remains = any(save.number == number and save.complete for save in self.scan()[0])
            if common and not all(call.across_shards(remains)):
                return None
            call.together(raise_read_error)
        self._require_one_save([row for report in reports for row in report])
        return saved

    def _require_one_save(self, rows: list[tuple[int, int, str]]) -> None:
        """Raise unless all files are of one save. A row has a file's node, step and identifier."""
        first_node, first_step, first_identifier = rows[0]
        for node, step, identifier in rows:
            if identifier != first_identifier:
                raise ValueError(
                    f"the checkpoint in {self.root} is mixed: node {first_node} is at step "
                    f"{first_step} and node {node} at step {step} of another save. Restore the "
                    "files of one save"
                )
        if len(steps := set(self.call.across_shards(first_step))) > 1:
            raise ValueError(
                f"the checkpoint in {self.root.parent} is mixed: its shards are at steps "
                f"{sorted(steps)}. Restore the files of one save"
            )

    def _read_local(self, number: int, messages: list[str]) -> list[NodeRecord]:
        """Read the local nodes' records. A node that the save lacks copies the nearest one."""
        placement = self.driver.placement
        here = {file.node: file for file in files.of_save(self.root, number) if file.finished}
        saved = {node: files.read(here[node]) for node in placement.local if node in here}
        first = next(iter(saved.values()), None) or (files.read(here[min(here)]) if here else None)
        if first is not None:
            self.driver.store.check(first)
        for node in placement.local:
            if node not in saved:
                if first is None or node in (first.nodes or ()):
                    raise ValueError(
                        f"{files.folder(self.root, number)} has no file for node {node} on this "
                        "host: copy that folder here from the other hosts, or give each host the "
                        "rank it had"
                    )
                source = min(here, key=lambda other: abs(other - node))
                messages.append(
                    f"node {node} was lost before this save or is new, and starts as a copy of "
                    f"node {source}"
                )
                copied = files.read(here[source])
                saved[node] = replace(copied, node=node, bytes_sent=0, bytes_uncompressed=0)
        assert first is not None
        records = [saved[node] for node in placement.local]
        if len(first.nodes or ()) == len(placement.topology):
            return records
        # If a node is missing, the round in flight is incomplete and the drift terms do not cancel.
        return [
            replace(record, message=None, memory={}, links=None, rounds=None) for record in records
        ]
