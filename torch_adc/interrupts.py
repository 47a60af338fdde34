"""Putting signal handlers off while state is half changed.

Python runs a handler between any two bytecodes of the main thread, and what it raises, such as
KeyboardInterrupt, comes out there. Blocking the signal would not help, since another thread would
take it. So a held call swaps each Python handler for one that takes a note, and runs it afterwards.
"""

import _signal  # type: ignore[import-not-found]  # `signal` wraps it in enums, at 20 times the cost
import contextlib
import functools
import signal
import threading
from collections.abc import Callable
from types import FrameType
from typing import Any, TypeVar, cast

_Function = TypeVar("_Function", bound=Callable[..., Any])
_SIGNALS = sorted(map(int, signal.valid_signals()))


class _State(threading.local):
    """Only the main thread runs handlers, so only its copy ever changes."""

    holding = False

    def __init__(self) -> None:
        self.noted: list[tuple[int, Callable[..., Any], FrameType | None]] = []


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


def held(function: _Function) -> _Function:
    """Signal handlers that fall due during the call run when it has returned or raised."""

    @functools.wraps(function)
    def call(*arguments: Any, **options: Any) -> Any:
        if _state.holding or threading.current_thread() is not threading.main_thread():
            return function(*arguments, **options)
        handlers = zip(_SIGNALS, map(_signal.getsignal, _SIGNALS), strict=True)
        swapped = {number: _Deferring(each) for number, each in handlers if callable(each)}
        try:
            for number, deferring in swapped.items():
                _signal.signal(number, deferring)
            _state.holding = True
            return function(*arguments, **options)
        finally:
            try:
                _state.holding = False
                for number, deferring in swapped.items():
                    if _signal.getsignal(number) is deferring:
                        _signal.signal(number, deferring.handler)
            finally:
                deliver()

    return cast(_Function, call)


def lifted(function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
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
