import contextlib

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.wire.test_messages import resealed, rows, sample
from torch_adc import MessageError
from torch_adc.wire import link_messages
from torch_adc.wire.link_messages import LinkMessage
from torch_adc.wire.spans import Span

SIZE = 1000


@given(st.lists(rows(), max_size=3), st.booleans())
def test_round_trip(pairs, exact):
    parts = [np.empty(0, np.int16), *(row for pair in pairs for row in pair)]
    spans = [Span(3, torch.tensor([1.5, -2.0]))] * exact
    decoded = link_messages.decode(
        link_messages.encode(LinkMessage(parts, spans), SIZE, 4, 9), SIZE, 4, 9
    )
    assert [part.tolist() for part in decoded.parts] == [part.tolist() for part in parts]
    assert [(start, values.tolist()) for start, values in decoded.exact] == [(3, [1.5, -2])] * exact


@given(rows(), st.lists(st.tuples(st.integers(0), st.integers(0, 255)), min_size=1, max_size=4))
def test_damage_under_a_valid_checksum_is_refused_or_stays_in_bounds(parts, edits):
    body = bytearray(link_messages.encode(LinkMessage(list(parts)), SIZE, 0, 0)[:-4])
    for position, byte in edits:
        body[position % len(body)] = byte
    with contextlib.suppress(MessageError):
        decoded = link_messages.decode(resealed(body), SIZE, 0, 0)
        assert sum(map(len, decoded.parts)) <= link_messages.symbol_limit(SIZE)


@pytest.mark.parametrize(
    ("parts", "text"),
    [([np.zeros(10**6, np.int16)], "more than the model"), ([np.ones(1, np.int16)] * 17, "more")],
)
def test_a_small_message_cannot_ask_for_much_memory(parts, text):
    with pytest.raises(MessageError, match=text):
        link_messages.decode(link_messages.encode(LinkMessage(parts), SIZE, 0, 0), SIZE, 0, 0)


def test_a_broadcast_message_is_refused_on_a_link():
    with pytest.raises(MessageError, match="not from a pairwise algorithm"):
        link_messages.decode(sample(SIZE), SIZE, 4, 9)
