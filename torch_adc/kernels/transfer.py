"""Copies values between the host and a device, in few bytes and with few waits.

Small integers are packed by `codes`. *Trits*, which are −1, 0 or 1, are packed five to a byte.
Ascending indices are packed as their low 16 bits, with a count for each run of 65,536.
"""

import functools

import numpy as np
import torch
from torch import Tensor

from . import codes
from .chunks import chunks
from .runtime import Array, compiled

_WIDTHS = 2, 4, 8


def fetch(*values: Tensor | Array) -> list[Array]:
    """Return the values as NumPy arrays, in at most one wait. NumPy must have their dtypes."""
    on_device = [each for each in values if isinstance(each, Tensor) and not each.is_cpu]
    if not on_device:
        return [each.numpy() if isinstance(each, Tensor) else each for each in values]
    raw = [each.reshape(-1).view(torch.uint8).to(on_device[0].device) for each in on_device]
    parts = iter(torch.cat(raw).cpu().split(list(map(len, raw))))

    def on_host(each: Tensor) -> Tensor:  # Cloning aligns the bytes for the dtype.
        return each if each.is_cpu else next(parts).clone().view(each.dtype).view(each.shape)

    return [on_host(each).numpy() if isinstance(each, Tensor) else each for each in values]


class Download:
    """Begins to copy a tensor to the host, without waiting. The tensor must not change later."""

    def __init__(self, tensor: Tensor) -> None:
        self._host = tensor.to("cpu", non_blocking=tensor.is_cuda)
        self._done = torch.cuda.Event(blocking=True) if tensor.is_cuda else None
        if self._done:
            self._done.record(torch.cuda.current_stream(tensor.device))

    def array(self) -> Array:
        """Return the values. This waits only for the device's work from before the copy began."""
        if self._done:
            self._done.synchronize()
        return self._host.numpy()

    def __reduce__(self) -> tuple[type["Download"], tuple[Tensor]]:
        return Download, (torch.from_numpy(self.array()),)


def upload(values: Array, device: torch.device) -> Tensor:
    """Copy an array to a device without the wait of a plain `to`. On a CPU, share its memory."""
    tensor = torch.from_numpy(values)
    if device.type == "cuda":
        return tensor.pin_memory().to(device, non_blocking=True)
    return tensor.to(device)


@functools.cache
def _table(width: int) -> Array:
    """Return, for each byte of codes, its int16 values packed into one word."""
    values = np.empty(256 * 8 // width, np.int16)
    codes.read_codes(np.arange(256, dtype=np.uint8), width, values)
    return values.view(f"i{16 // width}")


def escapes_at_each_width(magnitudes: Tensor) -> Tensor:
    """Count the values that overflow each bit width. Overwrites `magnitudes`."""
    beyond = (magnitudes.sub_(rise).relu_() for rise in np.diff([0, *map(codes.reach, _WIDTHS)]))
    return torch.stack([torch.count_nonzero(each) for each in beyond])


def to_host(symbols: Tensor, escapes: Array) -> Array:
    """Copy a vector of int16 symbols to the host, given its `escapes_at_each_width`."""
    width, count = codes.choose_width(len(symbols), *escapes.tolist())
    share, reach = 8 // width, codes.reach(width)
    packed = symbols.new_empty(-(-len(symbols) // share), dtype=torch.uint8)
    escaped = torch.empty_like(symbols, dtype=torch.uint8)
    for cut in chunks(symbols):
        each = symbols[cut].clamp(-reach - 1, reach + 1).add_(reach).to(torch.uint8)
        torch.gt(each.bitwise_and_((1 << width) - 1), 2 * reach, out=escaped[cut])
        if len(each) % share:
            each = torch.nn.functional.pad(each, (0, -len(each) % share))
        words = each.view({4: torch.int32, 2: torch.int16, 1: torch.uint8}[share])
        for step in range(share // 2):  # This folds a word's bytes into its lowest one.
            words = words | words >> ((8 - width) << step)
        packed[cut.start // share :][: len(words)] = words
    data, listed = fetch(packed, symbols[_nonzero_indices(escaped, count)])
    values = np.empty(len(symbols), np.int16)
    codes.read_codes(data, width, values)
    values[codes.find_escapes(codes.as_words(data), width)] = listed
    return values


def _nonzero_indices(flags: Tensor, count: int) -> Tensor:
    """Return the indices of the `count` non-zero bytes in `flags`, testing eight at a time."""
    whole = len(flags) // 8
    words = torch.nonzero_static(flags[: 8 * whole].view(torch.int64), size=min(count, whole))
    last = torch.arange(8 * whole, len(flags), device=flags.device)
    near = torch.cat([(8 * words + torch.arange(8, device=flags.device)).view(-1), last])
    chosen = flags[near.clamp(min=0)].mul_(near >= 0)  # `nonzero_static` pads with −1.
    return near[torch.nonzero_static(chosen, size=count)[:, 0]]


def to_device(symbols: Array, device: torch.device) -> Tensor:
    """Copy symbols of any shape to a device, without making the host wait."""
    if symbols.dtype != np.int16:
        return upload(symbols, device)
    flat = symbols.ravel()
    width, count = codes.choose_width(len(flat), *codes.count_magnitudes(flat)[1:])
    if len(flat) * width + 32 * count >= 16 * len(flat):  # An escape costs a value and an index.
        return upload(symbols, device)
    packed, listed = np.empty(-(-len(flat) * width // 8), np.uint8), np.empty(count, np.int16)
    codes.put_codes(flat, width, packed, listed)
    data, words = upload(packed, device), upload(_table(width), device)
    values = words.new_empty(len(data))
    for cut in chunks(data):
        torch.index_select(words, 0, data[cut].int(), out=values[cut])
    values = values.view(torch.int16)[: len(flat)]
    if count:
        indices = codes.find_escapes(codes.as_words(packed), width)
        values[indices_to_device(indices, len(flat), device)] = upload(listed, device)
    return values.view(symbols.shape)


def packed_indices(indices: Tensor, limit: int) -> tuple[Tensor, Tensor]:
    """Return where each run ends and the low 16 bits, for ascending indices below `limit`."""
    bounds = torch.arange(1, (limit >> 16) + 2, device=indices.device) << 16
    return torch.searchsorted(indices, bounds), indices.to(torch.int16)


def unpacked_indices(ends: Tensor, low: Tensor) -> Tensor:
    sizes = ends.diff(prepend=ends.new_zeros(1))
    firsts = torch.arange(len(ends), device=ends.device) << 16
    return firsts.repeat_interleave(sizes, output_size=len(low)).add_(low.int() & 0xFFFF)


def indices_to_device(indices: Array, limit: int, device: torch.device) -> Tensor:
    """Copy ascending indices below `limit` to a device, as int64."""
    wide = torch.from_numpy(indices.astype(np.int64))
    if device.type == "cpu":
        return wide
    return unpacked_indices(*(upload(each.numpy(), device) for each in packed_indices(wide, limit)))


# This table has the five trits of each byte.
_TRITS = (np.arange(3**5)[:, None] // 3 ** np.arange(5) % 3 - 1).astype(np.int8)


def trit_buffer(count: int, like: Tensor) -> Tensor:
    """Return zeros on the device of `like` for `count` trits, padded to a multiple of five."""
    return like.new_zeros(-(-count // 5) * 5, dtype=torch.int8)


def packed_trits(trits: Tensor) -> Tensor:
    """Pack a `trit_buffer` five trits to a byte. Overwrites `trits`."""
    *lower, highest = trits.add_(1).view(torch.uint8).view(-1, 5).unbind(1)
    packed = highest.contiguous()
    for digits in reversed(lower):
        packed.mul_(3).add_(digits)
    return packed


@functools.cache
def _trits_on(device: torch.device) -> Tensor:
    return upload(_TRITS, device)


def unpacked_trits(packed: Tensor, start: int, count: int) -> Tensor:
    """Return `count` trits from index `start` on, as int8 on the same device."""
    data = packed[start // 5 : -(-(start + count) // 5)].int()
    return _trits_on(packed.device).index_select(0, data).view(-1)[start % 5 :][:count]


def trits_on_host(packed: Array) -> Array:
    return _TRITS.take(packed, 0).ravel()


@compiled
def _pack_trits(trits: Array) -> Array:
    packed = np.zeros(-(-len(trits) // 5), np.uint8)
    for i in range(len(packed)):
        byte = 0
        for k in range(min(5 * i + 5, len(trits)) - 1, 5 * i - 1, -1):
            byte = 3 * byte + trits[k] + 1
        packed[i] = byte
    return packed


def trits_to_device(trits: Array, device: torch.device) -> Tensor:
    """Copy trits to a device, packed five to a byte."""
    return upload(_pack_trits(trits), device)
