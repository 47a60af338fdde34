"""Does the owners' work in a background thread, so that it overlaps the next forward pass."""

import contextlib
import logging
import threading
from collections.abc import Callable
from typing import Any

import torch

logger = logging.getLogger("torch_adc")

_POLL = 0.05  # A thread that waits for the lock looks after so many seconds whether to stop.


class OwnerThread:
    """Calls `work` under `lock` after each `wake`.

    The training thread repeats any work that has failed, and so raises the error itself.
    """

    def __init__(self, work: Callable[[], None], lock: Any) -> None:
        self._work, self._lock, self._stopped = work, lock, False
        self._woken, self._ready = threading.Event(), threading.Event()
        self._thread = threading.Thread(target=self._run, name="torch_adc-owner", daemon=True)
        threads = torch.get_num_threads()
        self._thread.start()
        self._ready.wait()
        if threads > 1:  # Threads that start later take the number that was set last.
            torch.set_num_threads(threads)

    def wake(self) -> None:
        self._woken.set()

    def stop(self) -> None:
        self._stopped = True
        self.wake()
        self._thread.join()

    def _run(self) -> None:
        if torch.get_num_threads() > 1:
            torch.set_num_threads(1)
        self._ready.set()
        while self._woken.wait() and not self._stopped:
            if self._lock.acquire(timeout=_POLL):
                with contextlib.ExitStack() as stack:
                    stack.callback(self._lock.release)
                    self._woken.clear()
                    self._try_work()

    def _try_work(self) -> None:
        try:
            if not self._stopped:
                self._work()
        except Exception:
            logger.debug("an owner's work is left to the next step", exc_info=True)
