"""Reads the parameters that are not gossiped, and notices changes such as a merged adapter."""

from collections.abc import Iterable

import torch
from torch import Tensor, nn

from ..wire import records
from . import layout, plain
from .layout import Table
from .vectors import real

_INTEGERS = {1: torch.int8, 2: torch.int16, 4: torch.int32, 8: torch.int64}
_SUMS = 4099  # It is prime, so that moving a row or a column of a matrix changes the sums.
_ROWS = 256  # Adding so many rows at a time bounds the temporary memory at 8 MB.


def with_scales(model: nn.Module, parameters: Table) -> Table:
    """Return the tensors that hold these parameters' values, a quantized one's scales included.

    Scales are the attributes of a tensor subclass, or else entries that a layer adds to its state
    dict. Their names have a colon for each dot after the layer's path.
    """
    found: Table = {}
    quantized = set()
    for name, parameter in parameters.items():
        if plain.is_wrapper(parameter):
            parts = plain.tensors(plain.of(parameter))
            found |= {":".join([name, *map(str, path)]): part for path, part in parts.items()}
            continue
        found[name] = parameter
        if parameter.element_size() == 1 or not layout.can_be_gossiped(parameter):
            found |= {f"{name}:{key}": part for key, part in plain.attributes(parameter).items()}
            quantized.add(name.rpartition(".")[0])
    for path, module in model.named_modules() if quantized else ():
        if (prefix := layout.plain_name(f"{path}.").lstrip(".")).rstrip(".") in quantized:
            found |= {
                prefix + key.replace(".", ":"): v for key, v in _added_entries(module).items()
            }
    return found


def _added_entries(layer: nn.Module) -> Table:
    """Return the extra tensors in a layer's state dict, except those computed anew each time."""
    first, second = (
        {k: v for k, v in layer.state_dict().items() if isinstance(v, Tensor) and not v.is_sparse}
        for _ in range(2)
    )
    known = {tensor.data_ptr() for tensor in (*layer.parameters(), *layer.buffers())}
    return {
        key: tensor
        for key, tensor in first.items()
        if tensor.data_ptr() == second[key].data_ptr() and tensor.data_ptr() not in known
    }


def fingerprint(tensor: Tensor) -> str:
    """Return a digest of the tensor's bits, for which only a few sums leave its device.

    It reads the values, since an edit through `.data` leaves no other trace. A quantized tensor
    subclass that does not show its bits has an empty one.
    """
    try:
        values = real(tensor.int_repr() if tensor.is_quantized else tensor.detach())
        words = values.reshape(-1).view(_INTEGERS[values.element_size()])
        sums = words.new_zeros(min(_SUMS, len(words)), dtype=torch.int64)
        for part in words.split(_SUMS * _ROWS) if len(words) else ():
            padded = nn.functional.pad(part, (0, -len(part) % len(sums)))
            sums += padded.view(-1, len(sums)).sum(0, dtype=torch.int64)
        return records.digest(sums)
    except (RuntimeError, TypeError, AssertionError):
        return ""


class FrozenChanges:
    """Remembers the fingerprints that frozen parameters had when all nodes had the same."""

    def __init__(self) -> None:
        self._fingerprints: dict[str, str] = {}

    def note(self, frozen: Table) -> None:
        self._fingerprints |= {name: fingerprint(tensor) for name, tensor in frozen.items()}

    def changed(self, frozen: Table) -> dict[str, str]:
        """Return the fingerprints of those that are new or have changed since `note`."""
        found = {name: fingerprint(tensor) for name, tensor in frozen.items()}
        return {name: now for name, now in found.items() if now != self._fingerprints.get(name)}

    def mark(self, names: Iterable[str]) -> None:
        """Count these as changed from now on, because another node has changed them."""
        for name in names:
            self._fingerprints.pop(name, None)
