"""Provides a `with` block whose changes are undone even if a signal handler raises.

An ordinary `__exit__` is Python code, and can be interrupted before it has done anything. But the
interpreter lets go of the bound `__exit__` however the block ends, and that can be watched.
"""

import contextlib
import weakref
from collections.abc import Callable
from functools import partial
from typing import Any

import torch

from .. import interrupts


@interrupts.deferred
@torch.no_grad()
def _leave(block: "Undoing", *_exception: Any) -> None:
    if block.watch:
        block.watch.detach()  # A finalizer would swallow an interrupt that came while it ran.
    block.undo.close()


class _Exit:
    def __get__(self, block: "Undoing | None", _owner: type) -> Callable[..., None]:
        if block is None:  # ExitStack.enter_context looks it up on the class.
            return _leave
        leave = partial(_leave, block)  # No frame, and so no traceback, refers to this.
        if not block.entered:
            block.watch = weakref.finalize(leave, _leave, block)
        return leave


class Undoing(contextlib.ContextDecorator):
    """On entering, calls `change` with a stack on which to note how each change is undone."""

    __exit__ = _Exit()

    def __init__(self, change: Callable[[contextlib.ExitStack], None]) -> None:
        self.undo, self.entered, self._change = contextlib.ExitStack(), False, change
        self.watch: weakref.finalize[Any, Any] | None = None

    def __enter__(self) -> None:
        try:
            self.entered = True
            self._change(self.undo)
        except BaseException:
            _leave(self)
            raise
