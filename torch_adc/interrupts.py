"""Defers signal handlers while state is half changed.

Python may run a handler between any two bytecodes of the main thread, and an exception from the
handler, such as KeyboardInterrupt, is raised at that point. Blocking the signal would not help,
since another thread would receive it. So a `deferred` function replaces each Python handler with
one that only records the signal, and runs the real handlers when it ends.
"""

import contextlib
import ctypes
import functools
import os
import signal
import threading
from collections.abc import Callable
from types import FrameType
from typing import Any, TypeVar, cast

from .internals import get_signal_handler, set_signal_handler

_Function = TypeVar("_Function", bound=Callable[..., Any])
_SIGNALS = sorted(map(int, signal.valid_signals()))
_sigaction: Any = ctypes.PyDLL(None).sigaction if os.name == "posix" else None
_Action = ctypes.c_uint64 * 64  # This fits any system's struct sigaction, which is never parsed.


class _State(threading.local):
    """Holds the state of deferral. Only the main thread runs handlers, so only its copy changes.

    Attributes:
        deferring: whether a signal that arrives now is recorded instead of handled.
        installed: whether a `deferred` function is running, even if it is inside `allowed`.
        pending: the number, handler and frame of each recorded signal.
        cache: the handlers that were last seen, and the wrapper of each.
    """

    deferring = False
    installed = False

    def __init__(self) -> None:
        self.pending: list[tuple[int, Callable[..., Any], FrameType | None]] = []
        self.cache: tuple[list[Any], dict[int, _DeferringHandler]] = [], {}


_state = _State()


class _DeferringHandler:
    """Wraps a signal handler, and records the signal while handlers are deferred.

    At other times it calls the handler, since an interrupt may leave the wrapper installed.
    """

    def __init__(self, handler: Any) -> None:
        self.handler: Any = handler.handler if isinstance(handler, _DeferringHandler) else handler

    def __call__(self, number: int, frame: FrameType | None) -> None:
        if _state.deferring:
            _state.pending.append((number, self.handler, frame))
        else:
            self.handler(number, frame)


def _set_handler(number: int, handler: Any) -> None:
    """Set a signal's Python handler, and keep any C handler, such as that of faulthandler."""
    action = _Action()
    kept = _sigaction is not None and _sigaction(number, None, action) == 0
    try:
        set_signal_handler(number, handler)
    finally:
        if kept:
            _sigaction(number, action, None)


def _wrappers() -> dict[int, _DeferringHandler]:
    """Return a wrapper for each Python handler. They are cached, since every step needs them."""
    handlers = list(map(get_signal_handler, _SIGNALS))
    if handlers != _state.cache[0]:
        pairs = zip(_SIGNALS, handlers, strict=True)
        _state.cache = handlers, {n: _DeferringHandler(each) for n, each in pairs if callable(each)}
    return _state.cache[1]


def deferred(function: _Function) -> _Function:
    """Decorate a function so that signals during a call are handled once it returns or raises."""

    @functools.wraps(function)
    def call(*arguments: Any, **options: Any) -> Any:
        if _state.deferring or threading.current_thread() is not threading.main_thread():
            return function(*arguments, **options)
        outermost = not _state.installed
        wrappers = _wrappers() if outermost else {}
        try:
            for number, wrapper in wrappers.items():
                _set_handler(number, wrapper)
            _state.deferring = _state.installed = True
            return function(*arguments, **options)
        finally:
            try:
                _state.deferring, _state.installed = False, not outermost
                for number, wrapper in wrappers.items():
                    if get_signal_handler(number) is wrapper:
                        _set_handler(number, wrapper.handler)
            finally:
                deliver()

    return cast(_Function, call)


def allowed(function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """Call a function, such as the user's closure, with signal handlers not deferred."""
    deferring = _state.deferring
    try:
        _state.deferring = False
        deliver()
        return function(*arguments, **options)
    finally:
        _state.deferring = deferring


def pending() -> list[int]:
    """Return the numbers of the signals whose handlers are deferred, with any repeats."""
    return [number for number, _, _ in _state.pending]


def stop_requested() -> list[int]:
    """Return the pending SIGINT and SIGTERM numbers, with any repeats.

    Other signals, such as the SIGCHLD of a DataLoader's worker, do not ask the program to stop.
    """
    return [number for number in pending() if number in (signal.SIGINT, signal.SIGTERM)]


def deliver(only: int | None = None) -> None:
    """Run the deferred handler of each pending signal once, or only that of the signal `only`.

    All the handlers run even if one of them raises.
    """
    if _state.pending:
        entries, _state.pending = _state.pending, []
        due = {number: (handler, frame) for number, handler, frame in entries}
        if only is not None:
            due = {only: due[only]}
            _state.pending += [entry for entry in entries if entry[0] != only]
        with contextlib.ExitStack() as stack:
            for number, (handler, frame) in reversed(due.items()):
                stack.callback(handler, number, frame)
