"""Reserves a folder for each save, so that several programs can save to one directory at once.

No writer waits for another. Creating a folder is atomic, even on network file systems, so the
writer that creates a folder owns its number. A save removes only saves with lower numbers, and only
once it is complete, so the highest complete save is always kept.

A writer locks a file in its folder, which distinguishes its unfinished files from those of a killed
writer. Nothing is lost if other hosts cannot see the lock: they may then remove the unfinished
files, and the writer starts again.
"""

import contextlib
import secrets
import time
from collections.abc import Iterator
from pathlib import Path

import filelock

from ..drivers.calls import Call
from . import files

_ATTEMPTS = 100  # When several writers try at once, one of them succeeds.
_BACK_OFF = 0.01  # Each failed attempt adds this many seconds to the longest random delay.


class Reservation:
    """Reserves a numbered folder for one save. On each file system, one rank creates the folder."""

    def __init__(self, root: Path, number: int, identifier: str) -> None:
        self.root, self.number, self.identifier = root, number, identifier
        self._path = files.folder(root, number) / f"{identifier}.lock"
        self._lock = filelock.FileLock(self._path, timeout=0)
        self._created = False

    def create(self) -> None:
        with files.writing(self._path.parent):
            self.root.mkdir(parents=True, exist_ok=True)
            # Another process was faster.
            with contextlib.suppress(FileExistsError, FileNotFoundError):
                self._path.parent.mkdir()
                self._created = True
                try:
                    self._lock.acquire()
                except (OSError, NotImplementedError):  # The file system has no locks.
                    self._path.touch()

    def exists(self) -> bool:
        return self._path.exists()

    def is_valid(self) -> bool:
        """Return whether the folder is reserved and has the highest number in the directory.

        A lower number may be that of a removed save, which other programs still refer to.
        """
        return self.exists() and max(files.numbers(self.root), default=0) == self.number

    def release(self) -> None:
        if self._created:
            with contextlib.suppress(OSError):
                self._lock.release()
                self._path.unlink(missing_ok=True)
                self._path.parent.rmdir()

    def remove_abandoned(self) -> list[tuple[int, int]]:
        """Remove the unfinished files of older saves whose writers are gone.

        Return the number and the file count of each such save. That save can never be completed,
        since each file is either removed here or renamed by its writer.
        """
        abandoned = set()
        for number in files.numbers(self.root) if self._created else ():
            folder = files.folder(self.root, number)
            with contextlib.suppress(OSError):  # A lock that is still held also raises OSError.
                if number < self.number:
                    for path in list(folder.glob("*.lock")):
                        self._remove_lock(path)
                    for file in files.of_save(self.root, number):
                        if not file.finished:
                            file.path.unlink()
                            abandoned.add((number, file.total))
                    folder.rmdir()
        return sorted(abandoned)

    def _remove_lock(self, path: Path) -> None:
        if self._lock.is_locked:  # If our own lock failed, the file system has no locks.
            with filelock.FileLock(path, timeout=0):
                pass
        path.unlink(missing_ok=True)


@contextlib.contextmanager
def reserve(call: Call, root: Path) -> Iterator[Reservation]:
    """Reserve a new folder with the same number on all hosts and shards, as a collective call."""
    for attempt in range(_ATTEMPTS):
        time.sleep(secrets.SystemRandom().uniform(0, attempt * _BACK_OFF))
        proposals = call.together(
            lambda: (max(files.numbers(root), default=0), secrets.token_hex(8))
        )
        highest, identifier = max(proposals.values())
        reservation = Reservation(root, max(call.across_shards(highest)) + 1, identifier)
        try:
            call.together(reservation.create)
            if all(call.across_shards(all(call.together(reservation.is_valid).values()))):
                yield reservation
                return
        finally:
            reservation.release()
        call.gather(None)  # This barrier keeps any rank from counting the released folder.
    raise OSError(
        f"cannot reserve a folder in {root}: too many other programs save there at once, or the "
        "hosts are slow to see each other's files. Give each program its own directory"
    )
