"""Fuzzes the decoders, guided by coverage and with bounds checks on in the compiled loops.

pip install atheris
python -m tests.wire.fuzz_decoder -max_total_time=120
"""

import contextlib
import os
import struct
import sys
import tempfile
import zlib


def main():
    os.environ.update(NUMBA_BOUNDSCHECK="1", NUMBA_CACHE_DIR=tempfile.mkdtemp())
    import atheris
    import numpy as np

    from tests.wire import swarm_samples
    from torch_adc import MessageError
    from torch_adc.wire import (
        entropy,
        frames,
        link_messages,
        membership,
        messages,
        payload,
        peer_messages,
        records,
        spans,
    )
    from torch_adc.wire.payload import Payload

    # Only these are instrumented: numba cannot compile a loop that atheris has rewritten.
    parsers = messages._open, messages._parse, entropy.read_section, payload.read_symbols
    parsers += link_messages.parse, entropy.read_unsigned
    parsers += (
        frames.Reassembler.add,
        membership.decode,
        peer_messages.decode,
        peer_messages._with_table,
    )
    for function in *parsers, records.loads, spans.decode:
        atheris.instrument_func(function)

    prefix = peer_messages.encode(peer_messages.RoundedWeights({}), 0).removesuffix(
        records.dumps({})
    )

    def decode(data):
        """Inputs get a valid checksum, as the checksum would otherwise stop nearly all of them."""
        record = struct.pack("<BIQ", 1, zlib.crc32(data), data.find(b"\0") % 2**32) + data
        with contextlib.suppress(MessageError):
            records.loads(record)
        swarm_samples.parse_anything(data)
        swarm_samples.parse_anything(prefix + record)
        size = 1 + int.from_bytes(data[10:12], "little") % 5000
        body = data[:2] + struct.pack("<III", 0, 0, size) + data[14:]
        with contextlib.suppress(MessageError):
            link_messages.decode(body + struct.pack("<I", zlib.crc32(body)), size, 0, 0)
        with contextlib.suppress(MessageError):
            symbols = messages.decode(body + struct.pack("<I", zlib.crc32(body)), size, 0, 0).dense(
                size
            )
            if symbols is not None:
                (again,) = messages.encode(Payload(symbols), size, 0, 0)
                assert (messages.decode(again, size, 0, 0).dense(size) == symbols).all()

    corpus, random = tempfile.mkdtemp(), np.random.default_rng(0)
    seeds = [b'["dict",[["a",["tensor","int8",[2,1]]],[1,["tuple",[["bytes",1]]]]]]\0ab']
    for size in 5, 300, 4100:
        for spread, density in (1, 0.02), (1, 1), (5, 1), (90, 1), (1e15, 0.1), (1e15, 1):
            symbols = (
                random.laplace(0, spread, (1, size)) * (random.random(size) < density)
            ).astype(int)
            (message,) = messages.encode(Payload(symbols, np.ones((1, 20)), 2.0), size, 0, 0)
            seeds.append(message[:10] + struct.pack("<I", size - 1) + message[14:-4])
        for density in 0.1, 0.5:
            part = random.integers(-2, 3, size) * (random.random(size) < density)
            message = link_messages.encode(
                link_messages.LinkMessage([part, np.sign(part)]), size, 0, 0
            )
            seeds.append(message[:10] + struct.pack("<I", size - 1) + message[14:-4])
    span = struct.pack("<BII", 1, 0, 3) + bytes(6)
    for flags in 2 | 32, 64:
        seeds.append(struct.pack("<BBIIIB", 1, flags, 0, 0, 2, 2 * len(span)) + span)
    seeds += [next(frames.split(*membership.encode(each))) for each in swarm_samples.MEMBERSHIP]
    seeds += [peer_messages.encode(each, 0) for each in swarm_samples.PEER_MESSAGES]
    for index, seed in enumerate(seeds):
        decode(seed)  # This compiles the loops before the fuzzer's clock starts.
        with open(f"{corpus}/{index}", "wb") as file:
            file.write(seed)
    atheris.Setup([*sys.argv, corpus], decode)
    atheris.Fuzz()


if __name__ == "__main__":
    main()
