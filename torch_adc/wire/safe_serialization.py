"""Converts everyday Python and NumPy values to plain ones that load without running any code.

`flatten` replaces each such value by a plain one, such as a deque by a list, and notes the original
kind under the value's position in a depth-first walk. Plain data is left as it is, with no note.
"""

import argparse
import collections
import datetime
import decimal
import fractions
import io
import itertools
import pathlib
import pickle
import sys
import types
from collections.abc import Callable
from copy import copy as shallow_copy
from typing import Any

import numpy as np
import torch

Kinds = dict[int, list[Any]]

_MAPPINGS = dict, collections.OrderedDict, collections.Counter
_FACTORIES = {
    getattr(each, "__name__", "None"): each
    for each in (*_MAPPINGS, collections.deque, None, bool, int, float, str, list, tuple, set)
}
_Conversion = Callable[[Any], Any]


def _through_text(kind: Any) -> tuple[_Conversion, _Conversion]:
    return str, getattr(kind, "fromisoformat", kind)


# These types need no note but their name. Each has a conversion to plain data, and one back.
_SIMPLE: dict[type, tuple[_Conversion, _Conversion]] = {
    set: (list, set),
    frozenset: (tuple, frozenset),
    torch.Size: (tuple, torch.Size),
    bytes: (lambda data: data.decode("latin-1"), lambda text: text.encode("latin-1")),
    bytearray: (lambda data: data.decode("latin-1"), lambda text: bytearray(text, "latin-1")),
    io.BytesIO: (
        lambda stream: stream.getvalue().decode("latin-1"),
        lambda text: io.BytesIO(text.encode("latin-1")),
    ),
    complex: (lambda z: (z.real, z.imag), lambda parts: complex(*parts)),
    range: (lambda r: (r.start, r.stop, r.step), lambda parts: range(*parts)),
    slice: (lambda s: (s.start, s.stop, s.step), lambda parts: slice(*parts)),
    datetime.timedelta: (
        lambda span: (span.days, span.seconds, span.microseconds),
        lambda parts: datetime.timedelta(*parts),
    ),
    argparse.Namespace: (vars, lambda fields: argparse.Namespace(**fields)),
    types.SimpleNamespace: (vars, lambda fields: types.SimpleNamespace(**fields)),
    torch.dtype: (str, lambda name: vars(torch)[name.removeprefix("torch.")]),
    **{
        kind: _through_text(kind)
        for kind in (
            *(torch.device, decimal.Decimal, fractions.Fraction, datetime.date, datetime.datetime),
            *(pathlib.PurePosixPath, pathlib.PureWindowsPath),
        )
    },
}
_BACK = {kind.__name__: back for kind, (_, back) in _SIMPLE.items()}


def _to_plain(value: Any, where: str) -> tuple[Any, list[Any]]:
    """Return a plain value, whose items may still need converting, and its note if it changed."""
    kind = type(value)
    if value is None or kind in (bool, int, float, str, list, tuple, *_MAPPINGS):
        return value, []
    if isinstance(value, torch.Tensor):
        if not value.is_quantized and kind.__torch_dispatch__ is torch.Tensor.__torch_dispatch__:
            return value, []
        torch.save(value, stream := io.BytesIO())  # Only torch or its class knows its layout.
        return torch.frombuffer(stream.getbuffer(), dtype=torch.uint8).clone(), ["torch.save"]
    if kind in _SIMPLE:
        return _SIMPLE[kind][0](value), [kind.__name__]
    if isinstance(value, pathlib.Path):
        return str(value), ["Path"]
    if isinstance(value, np.generic) and value.dtype.kind in "biuf" and value.itemsize <= 8:
        return value.item(), ["number", value.dtype.str]
    if isinstance(value, np.str_):
        return str(value), ["number", "U"]
    if (kind is np.ndarray or isinstance(value, np.generic)) and value.dtype.kind not in "OVT":
        raw = torch.from_numpy(np.frombuffer(value.tobytes(), np.uint8).copy())
        return raw, ["array", value.dtype.str, list(value.shape), kind is np.ndarray]
    if kind is collections.deque:
        return list(value), ["deque", value.maxlen]
    if kind is collections.defaultdict and value.default_factory in _FACTORIES.values():
        return dict(value), ["defaultdict", getattr(value.default_factory, "__name__", "None")]
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        return tuple(value), ["namedtuple", kind.__module__, kind.__name__, list(value._fields)]
    raise TypeError(
        f"cannot store {where}, of type {kind.__module__}.{kind.__qualname__}, so that it loads "
        "safely. Convert it to tensors, arrays, numbers, strings and standard containers, as with "
        "state_dict(), dataclasses.asdict() or dict(); a defaultdict needs a built-in factory"
    )


def _named_tuple(module: str, name: str, fields: list[str]) -> Any:
    """Return the class if the program has it, or else one like it. Nothing is imported or run."""
    found = getattr(sys.modules.get(module), "__dict__", {}).get(name)
    is_tuple = isinstance(found, type) and issubclass(found, tuple)
    if is_tuple and getattr(found, "_fields", None) == tuple(fields):
        return found
    return collections.namedtuple(name, fields, rename=True)


def _original(value: Any, kind: list[Any]) -> Any:
    match kind:
        case ["Path"]:
            return pathlib.Path(value)
        case ["number", dtype]:
            return np.dtype(dtype).type(value)
        case ["array", dtype, shape, is_array]:
            array = np.frombuffer(value.cpu().numpy(), dtype).reshape(shape).copy()
            return array if is_array else array[()]
        case ["torch.save"]:
            try:
                return torch.load(io.BytesIO(value.cpu().numpy()), "cpu", weights_only=True)
            except pickle.UnpicklingError as error:
                raise ValueError(f"it holds a tensor of an unknown class: {error}") from error
        case ["deque", limit]:
            return collections.deque(value, limit)
        case ["defaultdict", factory]:
            return collections.defaultdict(_FACTORIES[factory], value)
        case ["namedtuple", module, name, fields]:
            return tuple.__new__(_named_tuple(module, name, fields), value)
    return _BACK[kind[0]](value)


def _rebuilt(value: Any, visit: Callable[[Any, str], Any], where: str) -> Any:
    """Return a copy of a plain container, with `visit` applied to everything in it in order."""
    if type(value) in (list, tuple):
        return type(value)(visit(item, f"{where}[{i}]") for i, item in enumerate(value))
    if not isinstance(value, dict):
        return value
    copy = shallow_copy(value)  # This keeps attributes, such as a state dict's module versions.
    copy.clear()
    for key, item in value.items():
        new_key = visit(key, f"a key of {where}")
        copy[new_key] = visit(item, f"{where}[{key!r}]" if where else str(key))
    if len(copy) < len(value):
        raise TypeError(f"cannot store {where}, whose keys differ only in type: use one type")
    return copy


def flatten(whole: Any) -> tuple[Any, Kinds]:
    """Return plain data and the notes for `restore`. Raise TypeError for an unsupported value."""
    kinds: Kinds = {}
    numbers = itertools.count()

    def visit(value: Any, where: str) -> Any:
        number, (plain, kind) = next(numbers), _to_plain(value, where)
        if kind:
            kinds[number] = kind
        return _rebuilt(plain, visit, where)

    return visit(whole, ""), kinds


def restore(plain: Any, kinds: Kinds) -> Any:
    numbers = itertools.count()

    def visit(value: Any, where: str) -> Any:
        number = next(numbers)
        value = _rebuilt(value, visit, where)
        return _original(value, kinds[number]) if number in kinds else value

    return visit(plain, "") if kinds else plain
