import numpy as np
import pytest
import torch

from torch_adc import MessageError
from torch_adc.exchanges.shared.plan import Plan
from torch_adc.wire.shared_messages import MOVE, UPDATE, Envelope, decode, encode, length
from torch_adc.wire.spans import Span

SHARE = Plan([torch.Size([8, 8])], 2, [0], 100, 1, int).groups[0].shares[0]
ENVELOPE = Envelope(UPDATE, 64, 1, 7)


def payload(unit=1.0):
    data = np.arange(SHARE.nbytes, dtype=np.uint8)
    data[1:5] = np.array([unit], "<f4").view(np.uint8)
    return data


def test_a_message_comes_back_whole():
    assert len(encode(payload(), [], ENVELOPE)) == length(SHARE.nbytes)
    found = decode(encode(payload(), [Span(0, torch.arange(64.0))], ENVELOPE), ENVELOPE, SHARE)
    assert found.payload.tolist() == payload().tolist()
    assert [(at, values.tolist()) for at, values in found.exact] == [(0, list(range(64)))]


def test_every_flipped_bit_and_every_truncation_is_refused_with_the_sender():
    message = encode(payload(), [], ENVELOPE)
    flipped = (int.from_bytes(message) ^ 1 << bit for bit in range(8 * len(message)))
    damaged = [each.to_bytes(len(message)) for each in flipped]
    for each in damaged + [message[:end] for end in range(len(message))]:
        with pytest.raises(MessageError, match="update of step 7 from node 1 was refused"):
            decode(each, ENVELOPE, SHARE)


@pytest.mark.parametrize("other", [{"kind": MOVE}, {"size": 65}, {"sender": 2}, {"step": 8}])
def test_another_message_than_the_expected_one_is_refused(other):
    with pytest.raises(MessageError, match="checksum is wrong"):
        decode(encode(payload(), [], ENVELOPE._replace(**other)), ENVELOPE, SHARE)


@pytest.mark.parametrize(
    ("data", "exact", "text"),
    [
        *((payload(unit), [], "NaN, infinity") for unit in (np.nan, np.inf, -1.0, 1e30)),
        (payload()[:-1], [], "does not fit"),
        (payload(), [Span(1, torch.ones(63))], "does not fit"),
        (payload(), [Span(0, torch.full([64], torch.nan))], "NaN"),
    ],
)
def test_a_sound_checksum_does_not_let_bad_content_through(data, exact, text):
    with pytest.raises(MessageError, match=text):
        decode(encode(data, exact, ENVELOPE), ENVELOPE, SHARE)
