"""Recognises resource exhaustion: a passing lack of memory, threads or file descriptors."""

import errno
import re
import time
from collections.abc import Callable
from typing import TypeVar

_Result = TypeVar("_Result")
_NUMBERS = errno.EMFILE, errno.ENFILE, errno.ENOMEM, errno.ENOBUFS, errno.EAGAIN
# Python and torch raise a plain RuntimeError for these.
_WORDS = re.compile(
    r"can't start new thread|allocate (memory|lock)|(out of|not enough) memory|bad_alloc", re.I
)
_PAUSE, _TRIES = 0.05, 1200  # The pauses are in seconds, and add up to a minute.


def is_shortage(error: BaseException) -> bool:
    if isinstance(error, RuntimeError):
        return bool(_WORDS.search(str(error)))
    return isinstance(error, MemoryError) or getattr(error, "errno", None) in _NUMBERS


def retried(work: Callable[..., _Result], *arguments: object) -> _Result:
    """Call `work` again while resources are exhausted. A call that fails must change nothing."""
    for _ in range(_TRIES):
        try:
            return work(*arguments)
        except Exception as error:
            if not is_shortage(error):
                raise
        time.sleep(_PAUSE)
    return work(*arguments)
