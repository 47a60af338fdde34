"""Sorting what the network delivers. Turns wait for a step, and all else becomes a chore."""

from functools import partial

import torch

from ...errors import MessageError
from ...transport.shortage import retried
from ...wire import bonds
from .batches import BatchCheck
from .bond import Bond
from .census import Census
from .relay import Relay
from .seeding import Seeding
from .station import Station


class Post:
    """A `MeshListener`."""

    def __init__(
        self, station: Station, seeding: Seeding, census: Census, relay: Relay, batches: BatchCheck
    ) -> None:
        self._station, self._seeding, self._census = station, seeding, census
        self._relay, self._batches = relay, batches

    def on_link(self, link: int, member: str) -> None:
        self._station.mesh.defer(partial(self._open, Bond(link, member)))

    def on_data(self, link: int, data: bytes | memoryview) -> None:
        if not bonds.is_turn(data):
            self._station.mesh.defer(partial(self._read, link, data))
        elif bond := self._station.bonds.get(link):
            bond.arrivals.append((data, self._station.mesh.now()))
        self._consider_relaying()

    def on_end(self, link: int) -> None:
        self._station.mesh.defer(partial(self._close, link))
        self._consider_relaying()

    def _consider_relaying(self) -> None:
        if self._relay.may_be_needed():
            self._station.mesh.defer(self._relay.work)

    def _open(self, bond: Bond) -> None:
        with self._station.lock:
            self._station.bonds[bond.link] = bond
            self._batches.on_link(bond)

    def _close(self, link: int) -> None:
        with self._station.lock:
            if bond := self._station.bonds.pop(link, None):
                self._station.clear(bond)
        self._census.on_end(link)

    @torch.no_grad()
    def _read(self, link: int, data: bytes | memoryview) -> None:
        if bond := self._station.bonds.get(link):
            try:
                self._act(bond, *retried(bonds.decode, data))
            except MessageError as error:
                with self._station.lock:
                    self._station.reject(bond, error)

    def _act(self, bond: Bond, message: bonds.Message, epoch: int) -> None:
        with self._station.lock:
            ahead = (epoch - bond.epoch) % bonds.EPOCHS
            if isinstance(message, bonds.Reset) and 0 < ahead < bonds.EPOCHS // 2:
                self._station.clear(bond)
                bond.epoch = epoch
            shared = bond.shared
        match message:
            case bonds.Poll():
                self._census.on_poll(bond.link, message)
            case bonds.Pass() | bonds.Tally():
                self._census.on_answer(bond.link, message)
            case bonds.Batches():
                with self._station.lock:
                    self._batches.on_batches(message, bond)
            case _ if ahead:
                pass
            case bonds.Offer():
                self._seeding.on_offer(bond, shared, message)
            case bonds.Gift():
                with self._station.risking(bond):
                    self._seeding.on_gift(bond, shared, message)
            case bonds.Half():
                with self._station.risking(bond):
                    self._seeding.on_half(bond, shared, message)
            case bonds.Ready():
                shared.ready = True
            case bonds.Waiting() if bond.arrivals:
                shared.kept_waiting = message.steps
