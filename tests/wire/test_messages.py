import contextlib
import gc
import struct
import weakref
import zlib

import numpy as np
import pytest
import torch
import zstandard
from hypothesis import given
from hypothesis import strategies as st

from torch_adc import MessageError
from torch_adc.kernels.symbols import Sparse
from torch_adc.wire import entropy, messages, records, spans
from torch_adc.wire.payload import Payload


@st.composite
def rows(draw):
    random = np.random.default_rng(draw(st.integers(0, 2**32)))
    size = draw(st.sampled_from([1, 2, 7, 64, 300, 2047, 2048, 2049, 9000]))
    bound = draw(st.sampled_from([1, 2, 7, 8, 127, 128, 2**15 - 1, 2**40, 2**63 - 1]))
    values = random.integers(-bound, bound, (2, size), endpoint=True)
    values *= random.random((2, size)) < draw(st.sampled_from([0, 0.001, 0.05, 0.2, 1]))
    for outlier in draw(st.lists(st.integers(-(2**63), 2**63 - 1), max_size=2)):
        values[0, random.integers(size)] = outlier
    return values.astype(np.int16) if (values == values.astype(np.int16)).all() else values


def resealed(body):
    return bytes(body) + struct.pack("<I", zlib.crc32(body))


def sample(size=3000):
    symbols = np.random.default_rng(0).laplace(0, 0.8, (1, size)).astype(np.int16)
    return messages.encode(Payload(symbols, np.ones((1, 3), np.float32), 2.0), size, 4, 9)[0]


@given(rows(), st.lists(st.floats(-1e30, 1e30), max_size=30), st.floats(1e-9, 1e18), st.booleans())
def test_round_trip(symbols, floats, gain, as_sparse):
    size, (row, columns) = symbols.shape[1], symbols.nonzero()
    sparse = Sparse(
        np.searchsorted(row, [0, 1, 2]), columns.astype(np.uint32), symbols[row, columns]
    )
    payload = Payload(sparse if as_sparse else symbols, np.array([floats] * 2), gain)
    for index, message in enumerate(messages.encode(payload, size, 5, 2**32 + 1)):
        decoded = messages.decode(message, size, 5 + index, 2**32 + 1)
        assert decoded.dense(size)[0].tolist() == symbols[index].tolist()
        assert (decoded.floats[0].tolist(), decoded.gain) == (floats, gain)


@given(rows())
def test_bytes_depend_on_the_values_of_one_row_alone(symbols):
    size = symbols.shape[1]
    alone = messages.encode(Payload(symbols[1:].astype(np.int64)), size, 1, 0)
    assert messages.encode(Payload(symbols), size, 0, 0)[1:] == alone


@given(
    rows(), st.lists(st.tuples(st.integers(0), st.integers(0, 255)), max_size=4), st.integers(0, 9)
)
def test_damage_under_a_valid_checksum_is_refused_or_stays_in_bounds(symbols, edits, cut):
    size = symbols.shape[1]
    body = bytearray(messages.encode(Payload(symbols), size, 0, 0)[0][:-4])
    for position, byte in edits:
        body[position % len(body)] = byte
    with contextlib.suppress(MessageError):
        decoded = messages.decode(resealed(body[: len(body) - cut * (cut < 4)]), size, 0, 0)
        assert decoded.symbols is None or decoded.dense(size).shape == (1, size)


def test_every_truncation_and_bit_flip_is_detected():
    message = sample(400)
    damaged = [message[:length] for length in range(len(message))]
    for bit in range(8 * len(message)):
        flipped = bytearray(message)
        flipped[bit // 8] ^= 1 << bit % 8
        damaged.append(bytes(flipped))
    for each in damaged:
        with pytest.raises(MessageError, match=r"from node 4 .*truncated"):
            messages.decode(each, 400, 4, 9)


@pytest.mark.parametrize(
    ("expected", "reason"),
    [
        ((3000, 4, 10), "repeated"),
        ((3000, 4, 8), "out of order"),
        ((3000, 5, 9), "comes from node 4"),
        ((20, 4, 9), "declares 3000 values"),
    ],
)
def test_the_wrong_message_is_named(expected, reason):
    with pytest.raises(MessageError, match=reason):
        messages.decode(sample(), *expected)


def test_another_version_is_named():
    with pytest.raises(MessageError, match="wire version 2"):
        messages.decode(resealed(b"\x02" + sample()[1:-4]), 3000, 4, 9)


def test_a_huge_declared_size_is_refused_before_decompression(monkeypatch):
    frame = zstandard.ZstdCompressor().compress(bytes(1 << 20))[4:]
    body = struct.pack("<BBIII", 1, 8 | 16, 0, 0, 100) + bytes([2 * len(frame) + 1]) + frame
    monkeypatch.setattr(entropy._zstd, "decompress", lambda *a, **k: pytest.fail("decompressed"))
    with pytest.raises(MessageError, match="declares 1048576 bytes"):
        messages.decode(resealed(body), 100, 0, 0)


def test_floats_that_are_not_finite_are_refused():
    (message,) = messages.encode(Payload(None, np.array([[1, np.nan]])), 2, 0, 0)
    with pytest.raises(MessageError, match="NaN"):
        messages.decode(message, 2, 0, 0)


@pytest.mark.parametrize("spread", [0.03, 0.08, 0.11, 0.15, 0.19, 0.21, 0.35, 0.7, 1.5, 4, 30])
def test_messages_are_within_a_tenth_of_their_entropy(spread):
    random, size = np.random.default_rng(0), 101_770
    symbols = np.floor(random.normal(0, spread, (1, size)) + random.random(size)).astype(np.int16)
    shares = np.unique(symbols, return_counts=True)[1] / size
    (message,) = messages.encode(Payload(symbols), size, 0, 0)
    assert 8 * len(message) < 1.1 * size * -(shares * np.log2(shares)).sum()


def test_records_round_trip_and_detect_damage():
    tensors = [
        torch.rand(2, 3).t(),
        torch.ones(()).bfloat16(),
        torch.empty(0, 2),
        torch.tensor([1j]),
    ]
    value = {"plain": (1, [2.5, None, True], "é", b"\0"), 7: tensors}
    data = records.dumps(value)
    assert records.loads(data)["plain"] == value["plain"]
    torch.testing.assert_close(records.loads(data)[7], tensors, rtol=0, atol=0)
    for damaged in data[:5], data[:-1], data[:-1] + b"!":
        with pytest.raises(MessageError):
            records.loads(damaged)
    with pytest.raises(TypeError, match=r"numpy\.float64"):
        records.dumps(np.float64(1))


def test_a_record_that_was_read_is_freed_without_the_garbage_collector():
    data = np.frombuffer(records.dumps({"weights": [torch.ones(9)]}), np.uint8)
    watched = weakref.ref(data)
    gc.disable()
    try:
        value = records.loads(data.data)
        del data
        assert watched() is None and value["weights"][0].sum() == 9
    finally:
        gc.enable()


def test_a_record_cannot_declare_more_than_it_holds():
    outline = b'["tensor","float32",[1000000,1000000]]'
    with pytest.raises(MessageError, match="declares 4000000000000 bytes"):
        records.loads(struct.pack("<BIQ", 1, zlib.crc32(outline), len(outline)) + outline)


def in_spans():
    vector = torch.tensor([0.1, 1e6, 0.3, 0.4, 0.5])
    half, brain = torch.float16, torch.bfloat16
    parts = spans.cut(vector, [(0, 2, half), (2, 3, half), (3, 5, brain)])
    spans.paste(parts, vector)
    return (
        vector,
        parts,
        messages.encode(Payload(None, vector[None].numpy(), 1, [parts]), 5, 0, 0)[0],
    )


def test_spans_are_narrow_unless_that_would_overflow():
    vector, parts, message = in_spans()
    assert [part.values.element_size() for part in parts] == [4, 2, 2]
    assert messages.decode(message, 5, 0, 0).floats.tolist() == [vector.tolist()]


@given(st.integers(1), st.integers(0, 255), st.integers(0, 9))
def test_damaged_spans_are_refused_or_stay_whole(position, byte, cut):
    body = bytearray(in_spans()[2][:-4])
    body[14 + position % (len(body) - 14)] = byte
    with contextlib.suppress(MessageError):
        floats = messages.decode(resealed(body[: len(body) - cut * (cut < 4)]), 5, 0, 0).floats
        assert floats.shape == (1, 5) and np.isfinite(floats).all()


def test_sparse_values_of_two_bits_cost_two_bits_beyond_their_positions():
    random, size, density = np.random.default_rng(0), 100_000, 0.02
    symbols = random.choice([-2, -1, 1, 2], (1, size)) * (random.random(size) < density)
    (message,) = messages.encode(Payload(symbols), size, 0, 0)
    assert (messages.decode(message, size, 0, 0).dense(size) == symbols).all()
    assert 8 * len(message) < 1.04 * np.count_nonzero(symbols) * (np.log2(np.e / density) + 2)
