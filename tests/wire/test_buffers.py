"""Checks that long copies let other threads run."""

import sys
import threading
import time
import tracemalloc
import zlib
from unittest import mock

import pytest
import torch

from torch_adc.wire import buffers, frames, peer_messages, records


@pytest.mark.parametrize("length", [0, 5, 2**20, 2**21 + 1])
def test_pieces_are_joined_in_order(length):
    pieces = [b"head", memoryview(b"ab" * length)[1:], b"", memoryview(b"tail")]
    whole = buffers.joined(pieces)
    assert type(whole) is bytes and whole == b"".join(pieces)


def lets_others_run(work):
    """No thread is made to give up the GIL, so another runs only if `work` releases it."""
    turns, done, interval = [], [], sys.getswitchinterval()

    def count():
        while not done:
            time.sleep(1e-4)
            turns.append(None)

    sys.setswitchinterval(100)
    (other := threading.Thread(target=count)).start()
    try:
        before = len(turns)
        return any(work() and len(turns) > before for _ in range(50))
    finally:
        done.append(None)
        sys.setswitchinterval(interval)
        other.join()


def test_a_long_record_is_written_and_read_without_the_gil():
    with mock.patch.object(zlib, "crc32", return_value=0):  # The checksum releases it too.
        value = [bytes(2**25)]
        data = records.dumps(value)
        assert lets_others_run(lambda: records.dumps(value))
        assert lets_others_run(lambda: records.loads(data))


def test_a_long_turn_is_written_and_read_without_the_gil():
    turn = peer_messages.Turn(0, 0.1, 1, 1, bytes(2**25))
    data = peer_messages.encode(turn, 0)
    assert lets_others_run(lambda: peer_messages.encode(turn, 0))
    assert lets_others_run(lambda: peer_messages.decode(data))


def test_a_long_message_is_made_and_received_in_one_piece_of_memory():
    tensor, reassembler = torch.ones(2**22), frames.Reassembler(2**30)
    tracemalloc.start()
    try:
        data = records.dumps(tensor)
        *_, (_, body) = map(reassembler.add, frames.split(0, data))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert type(body) is bytes and body == data and peak < 2.1 * len(data)


def test_a_lack_of_memory_is_not_taken_for_a_bad_record():
    data, error = records.dumps(torch.ones(3)), RuntimeError("can't allocate memory")
    with mock.patch.object(torch, "empty", side_effect=error), pytest.raises(MemoryError):
        records.loads(data)
