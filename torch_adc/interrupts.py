"""Putting signal handlers off while state is half changed.

Python runs a handler between any two bytecodes of the main thread, and what it raises, such as
KeyboardInterrupt, comes out there. Blocking the signal would not help, since another thread would
take it. So a held call swaps each Python handler for one that takes a note, and runs it afterwards.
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
_Action = ctypes.c_uint64 * 64  # room for any system's struct sigaction, which is only passed back


class _State(threading.local):
    """Only the main thread runs handlers, so only its copy ever changes."""

    holding = False
    swapped = False  # true within a held call, even while it is lifted

    def __init__(self) -> None:
        self.noted: list[tuple[int, Callable[..., Any], FrameType | None]] = []
        self.seen: tuple[list[Any], dict[int, _Deferring]] = [], {}


_state = _State()


class _Deferring:
    """Outside a held call it is transparent, in case an interrupt leaves it installed."""

    def __init__(self, handler: Any) -> None:
        self.handler: Any = handler.handler if isinstance(handler, _Deferring) else handler

    def __call__(self, number: int, frame: FrameType | None) -> None:
        if _state.holding:
            _state.noted.append((number, self.handler, frame))
        else:
            self.handler(number, frame)


def _swap(number: int, handler: Any) -> None:
    """Change the Python handler alone. Python would also displace one such as faulthandler's."""
    action = _Action()
    kept = _sigaction is not None and _sigaction(number, None, action) == 0
    try:
        set_signal_handler(number, handler)
    finally:
        if kept:
            _sigaction(number, action, None)


def _deferring() -> dict[int, _Deferring]:
    """A stand-in for each Python handler. They rarely change, and every step asks."""
    handlers = list(map(get_signal_handler, _SIGNALS))
    if handlers != _state.seen[0]:
        pairs = zip(_SIGNALS, handlers, strict=True)
        _state.seen = handlers, {n: _Deferring(each) for n, each in pairs if callable(each)}
    return _state.seen[1]


def deferred(function: _Function) -> _Function:
    """Signal handlers that fall due during the call run when it has returned or raised."""

    @functools.wraps(function)
    def call(*arguments: Any, **options: Any) -> Any:
        if _state.holding or threading.current_thread() is not threading.main_thread():
            return function(*arguments, **options)
        outermost = not _state.swapped
        swapped = _deferring() if outermost else {}
        try:
            for number, deferring in swapped.items():
                _swap(number, deferring)
            _state.holding = _state.swapped = True
            return function(*arguments, **options)
        finally:
            try:
                _state.holding, _state.swapped = False, not outermost
                for number, deferring in swapped.items():
                    if get_signal_handler(number) is deferring:
                        _swap(number, deferring.handler)
            finally:
                deliver()

    return cast(_Function, call)


def allowed(function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """Call the user's own code from a held call, with signals acting as usual."""
    holding = _state.holding
    try:
        _state.holding = False
        deliver()
        return function(*arguments, **options)
    finally:
        _state.holding = holding


def pending() -> list[int]:
    """The signals whose handlers have been put off, with any repeats."""
    return [number for number, _, _ in _state.noted]


def stop_requested() -> list[int]:
    """Return the pending SIGINT and SIGTERM numbers, with any repeats.

    Other signals, such as the SIGCHLD of a DataLoader's worker, do not ask the program to stop.
    """
    return [number for number in pending() if number in (signal.SIGINT, signal.SIGTERM)]


def deliver(only: int | None = None) -> None:
    """Run the handlers that were put off, once a signal. All of them run even if one raises."""
    if _state.noted:
        noted, _state.noted = _state.noted, []
        due = {number: (handler, frame) for number, handler, frame in noted}
        if only is not None:
            due = {only: due[only]}
            _state.noted += [note for note in noted if note[0] != only]
        with contextlib.ExitStack() as stack:
            for number, (handler, frame) in reversed(due.items()):
                stack.callback(handler, number, frame)
