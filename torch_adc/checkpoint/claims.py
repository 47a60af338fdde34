"""How programs that save to one directory at once each get a folder of their own.

No writer waits for another. Making a folder is atomic, also on network file systems, so it decides
whose a number is. A save removes only saves of lower numbers, and only once it is complete, so the
highest complete save always stays.

A writer locks a file in its folder, which tells its unfinished files from those of a killed writer.
Nothing is lost if the lock does not reach other hosts: they may then remove the unfinished files,
and the writer starts again.
"""

import contextlib
import secrets
import time
from collections.abc import Iterator
from pathlib import Path

import filelock

from ..drivers.calls import Call
from . import files

_ATTEMPTS = 100  # Of several writers that ask at once, one succeeds.
_BACK_OFF = 0.01  # seconds at most for each failed attempt, so that writers fall out of step


class Claim:
    """One save's hold on a numbered folder. On each file system, one of its ranks makes that."""

    def __init__(self, root: Path, number: int, identifier: str) -> None:
        self.root, self.number, self.identifier = root, number, identifier
        self._path = files.folder(root, number) / f"{identifier}.lock"
        self._lock = filelock.FileLock(self._path, timeout=0)
        self._made = False

    def make(self) -> None:
        with files.writing(self._path.parent):
            self.root.mkdir(parents=True, exist_ok=True)
            with contextlib.suppress(FileExistsError, FileNotFoundError):  # another was faster
                self._path.parent.mkdir()
                self._made = True
                try:
                    self._lock.acquire()
                except (OSError, NotImplementedError):  # the file system has no locks
                    self._path.touch()

    def stands(self) -> bool:
        return self._path.exists()

    def is_valid(self) -> bool:
        """Below the highest number, it may be that of a removed save that others still refer to."""
        return self.stands() and max(files.numbers(self.root), default=0) == self.number

    def release(self) -> None:
        if self._made:
            with contextlib.suppress(OSError):
                self._lock.release()
                self._path.unlink(missing_ok=True)
                self._path.parent.rmdir()

    def void_abandoned(self) -> list[tuple[int, int]]:
        """Removes the unfinished files of older saves whose writers are gone.

        Returns the number and total of each such save. It can never be completed, since a file is
        either removed here or renamed by its writer.
        """
        void = set()
        for number in files.numbers(self.root) if self._made else ():
            folder = files.folder(self.root, number)
            with contextlib.suppress(OSError):  # which a lock that is held raises too
                if number < self.number:
                    for path in list(folder.glob("*.lock")):
                        self._remove_lock(path)
                    for file in files.of_save(self.root, number):
                        if not file.finished:
                            file.path.unlink()
                            void.add((number, file.total))
                    folder.rmdir()
        return sorted(void)

    def _remove_lock(self, path: Path) -> None:
        if self._lock.is_locked:  # or else this file system has no locks to ask
            with filelock.FileLock(path, timeout=0):
                pass
        path.unlink(missing_ok=True)


@contextlib.contextmanager
def claimed(call: Call, root: Path) -> Iterator[Claim]:
    """Holds a new folder of one number on all hosts and for all shards. Collective."""
    for attempt in range(_ATTEMPTS):
        time.sleep(secrets.SystemRandom().uniform(0, attempt * _BACK_OFF))
        offers = call.together(lambda: (max(files.numbers(root), default=0), secrets.token_hex(8)))
        highest, identifier = max(offers.values())
        claim = Claim(root, max(call.across_shards(highest)) + 1, identifier)
        try:
            call.together(claim.make)
            if all(call.across_shards(all(call.together(claim.is_valid).values()))):
                yield claim
                return
        finally:
            claim.release()
        call.gather(None)  # so that no rank counts the folder that was just given up
    raise OSError(
        f"cannot reserve a folder in {root}: too many other programs save there at once, or the "
        "hosts are slow to see each other's files. Give each program its own directory"
    )
