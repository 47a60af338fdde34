"""Provides a transport between the threads of one process, with seeded delays."""

import queue
import random
import threading
import time
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import torch

from torch_adc.drivers.lockstep import startup
from torch_adc.drivers.options import Options
from torch_adc.optimizer.base import TorchBase
from torch_adc.transport import Rendezvous, Transport

LIMIT = 150  # No thread waits for more seconds than this.


class Pipe(queue.SimpleQueue):
    closed = False


class ThreadTransport(Transport):
    """Each message waits for up to `jitter` seconds, drawn from a generator for its link."""

    bytes_sent = 0

    def __init__(self, outgoing, incoming, jitter, seed):
        self.outgoing, self.incoming, self.jitter, self.seed = outgoing, incoming, jitter, seed
        self.heard, self.readers = dict.fromkeys(incoming, time.monotonic()), {}
        self.sending = threading.Lock()

    def start(self, listener):
        def read(peer):
            delays = random.Random(f"{self.seed} {peer}")
            for kind, data in iter(self.incoming[peer].get, None):
                time.sleep(self.jitter * delays.random() ** 4)
                self.heard[peer] = time.monotonic()
                listener.on_message(peer, kind, data)
            listener.on_end(peer)

        for peer in self.incoming:
            self.readers[peer] = threading.Thread(target=read, args=[peer], daemon=True)
            self.readers[peer].start()

    def send(self, peer, kind, data):
        if self.outgoing[peer].closed:
            return False
        with self.sending:
            self.bytes_sent += len(data)
            self.outgoing[peer].put((kind, data))
        return True

    def heard_at(self, peer):
        return self.heard[peer]

    def hang_up(self, peer, grace=0.0):
        for pipe in self.outgoing[peer], self.incoming[peer]:
            pipe.closed = True
            pipe.put(None)
        self.readers[peer].join(LIMIT)


class ThreadRendezvous(Rendezvous):
    bytes_sent = 0

    def __init__(self, rank, board, barrier, pipes, jitter, seed):
        self.rank, self.size, self.jitter, self.seed = rank, len(board), jitter, seed
        self.board, self.barrier, self.pipes = board, barrier, pipes

    def gather(self, data):
        self.board[self.rank] = data
        self.barrier.wait()
        gathered = list(self.board)
        self.barrier.wait()
        return gathered

    def connect(self, bursts, timeout, dense=False):
        outgoing = {peer: Pipe() for peer in bursts}
        self.pipes[self.rank] = outgoing
        self.barrier.wait()
        incoming = {peer: self.pipes[peer][self.rank] for peer in bursts}
        self.barrier.wait()
        return ThreadTransport(outgoing, incoming, self.jitter, f"{self.seed} {self.rank}")


def on_threads(function, size, *arguments, jitter=0, seed=0):
    """Return each rank's `function(rendezvous, *arguments)`."""
    shared = [b""] * size, threading.Barrier(size, timeout=LIMIT), defaultdict(dict), jitter, seed
    with ThreadPoolExecutor(size) as pool:
        ranks = [ThreadRendezvous(rank, *shared) for rank in range(size)]
        futures = [pool.submit(function, rank, *arguments) for rank in ranks]
        return [future.result(LIMIT) for future in futures]


def options(algorithm, compressor=None, topology=None, on_peer_failure="raise"):
    return Options(
        topology=topology,
        algorithm=algorithm,
        compressor=compressor,
        seed=0,
        sync_init=True,
        timeout=timedelta(seconds=30),
        on_peer_failure=on_peer_failure,
        offload=False,
    )


def started(world, model, algorithm, compressor, topology="complete", **sgd):
    """Return a lock-step driver over any rendezvous, and its base optimizer."""
    base = torch.optim.SGD(model.parameters(), lr=0.05, **sgd)
    chosen = options(algorithm, compressor, topology)
    return startup.start(model, TorchBase(base, None, False), world, chosen), base
