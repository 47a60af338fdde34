"""A member of a swarm, through the life of a job."""

import contextlib
import logging
import math
from typing import Any, NoReturn, cast

import torch
from torch import Tensor

from ... import interrupts
from ...algorithms import LinkAlgorithm
from ...kernels.portable import full_precision
from ...kernels.rounding import NotFinite, require_finite
from ...kernels.runtime import Array
from ...transport.mesh import Mesh
from ..job import Job
from ..network.channel import Channel
from ..network.neighborhood import Neighborhood
from ..network.peers import Peers
from ..pairwise.stateful import around_update, watch_update
from ..parameters.vectors import Vectors
from ..saved.record import NodeRecord
from ..scheme import LinkGauges, Mean, Scheme, SwarmGauges
from ..state import RuleState
from .census import Census
from .exchanges import Exchanges
from .post import Post
from .seeding import Seeding
from .station import Station
from .waking import Waking

logger = logging.getLogger("torch_adc")

_WARM_UP = 32  # steps over which a newcomer's updates grow to their full length


class Books(Channel):
    """Only counts bytes, as no call ever waits for a message.

    Attributes:
        loaded: the "swarm" entry of the record that it was made for, until that takes effect.
    """

    busy = False

    def __init__(self, place: Neighborhood, peers: Peers, mesh: Mesh) -> None:
        super().__init__(place, peers)
        self._mesh = mesh
        self.loaded: dict[str, int] = {}

    @property
    def carried(self) -> int:
        return self._mesh.bytes_sent

    def expected(self, *, due: bool = False) -> dict[int, int]:
        return {}

    def settle(self, *, due: bool = False) -> None:
        pass

    def resend(self) -> None:
        pass


class Swarming(Scheme):
    """To the rest of the runtime, a member is a job of one node. `estimates` has no row.

    Attributes:
        post: what the mesh is to tell of its links.
    """

    minds_shapes = True

    def __init__(self, algorithm: LinkAlgorithm, mesh: Mesh) -> None:
        self._mesh, self._station = mesh, Station(mesh)
        self._seeding, self._census = Seeding(self._station), Census(self._station)
        self._exchanges, self._waking = Exchanges(self._station, algorithm), Waking(self._station)
        self.post = Post(self._station, self._seeding, self._census)
        self._warm_up: list[float] = []  # the weights of the next updates, last first
        self._before: Tensor | None = None
        self._bound = False

    def __reduce__(self) -> NoReturn:
        raise TypeError("an optimizer in a swarm cannot be copied: use its state_dict()")

    # Entering and leaving

    def bind(self, job: Job) -> None:
        self._station.job, self._bound = job, True
        self._seeding.note_frozen()
        self._seeding.note_origin()

    @torch.no_grad()
    def try_to_enter(self, job: Job) -> bool:
        """Whether the member has weights to train on, its own or the swarm's."""
        with self._station.lock:
            if self._mesh.founded():
                self._station.found()
                return True
            try:
                job.base.before_update(job.vectors)
                move_copies = job.base.follower(job.vectors)
                if self._adopt():
                    if move_copies:
                        move_copies()
                    job.vectors.commit()
            finally:
                job.vectors.release()
            self._seeding.offer_next()
            return bool(self._station.lineage)

    def download(self) -> tuple[int, int] | None:
        """Of the longest message that is arriving, as `Mesh.arriving`. None without a link."""
        arriving = map(self._mesh.arriving, list(self._station.bonds))
        return max(arriving, key=lambda progress: progress[1], default=None)

    def close(self) -> None:
        self._mesh.close()
        self._station.bonds.clear()

    def channel(self, place: Neighborhood, peers: Peers) -> Channel:
        return Books(place, peers, self._mesh)

    def rows(self, place: Neighborhood) -> int:
        return 0

    def introduce(
        self, job: Job, added: Vectors, values: Tensor, identical: bool
    ) -> tuple[Tensor, Array | None]:
        return values.new_empty(0, values.shape[1]), None

    def forget(self, job: Job) -> None:
        if self._bound:
            raise RuntimeError(
                "a trained parameter was added, removed or resized, and a swarm's members must "
                "all train the same ones: undo that, or save the weights and found a new swarm"
            )

    # A step

    def exclusive(self) -> contextlib.AbstractContextManager[Any]:
        return self._station.lock

    def changed_since_wrapping(self, job: Job) -> Array | None:
        return None

    def before_update(self, job: Job) -> None:
        self._mesh.founded()
        self._seeding.review_origin()
        job.state.sends_differences = False  # so nobody looks for jumps
        watch_update(job.state, job.vectors)
        self._before = job.vectors.copy() if self._warm_up else None

    def step(self, job: Job) -> None:
        station, clock, vectors = self._station, self._mesh.clock, job.vectors
        samples = around_update(job.state, vectors)
        station.pace.step(self._mesh.now())
        station.vintage += 1
        job.channel.traffic.uncompressed[0] += vectors.nbytes * len(station.running())
        try:
            with full_precision(job.state.estimates):
                self._temper_update(job)
                if self._waking.is_in_step(self._adopt()) and station.lineage:
                    self._exchanges.step(samples)
                if not station.lineage or self._seeding.blown_up:
                    self._give_way(job)
                self._seeding.offer_next()
        except NotFinite:
            station.become(0, 0)
            raise
        finally:
            clock.step(station.vintage)
            self._fresh_mean()

    def after_step(self) -> None:
        with self._station.lock:
            self._exchanges.advise()

    def _adopt(self) -> bool:
        if adopted := self._seeding.adopt():
            steps = min(_WARM_UP, self._station.vintage)
            self._warm_up = [step / steps for step in reversed(range(steps))]
        return adopted

    def _temper_update(self, job: Job) -> None:
        """An optimizer with no history takes long and noisy steps, which would spread."""
        before, self._before = self._before, None
        if before is not None:
            weight, starts = self._warm_up.pop(), job.vectors.shaped(before[0])
            for x, start in zip(job.vectors.views(0), starts, strict=True):
                x.lerp_(start, 1 - weight)

    def _give_way(self, job: Job) -> None:
        self._seeding.blown_up = False
        require_finite(job.vectors.copy())
        logger.warning(
            "this member's weights have diverged or were overwritten, and will be replaced by a "
            "neighbour's. Lower the learning rate, or load weights before building the optimizer"
        )
        self._station.found()

    # Looking

    def clock(self, job: Job) -> int:
        return self._mesh.clock.now

    def disagreement(self, job: Job) -> float:
        with self._station.lock:
            held = [bond.shared.reference for bond in self._station.running()]
            try:
                mean = sum(cast(list[Tensor], held)) / max(len(held), 1)
                return float((job.vectors.copy() - mean).norm()) if held else 0.0
            finally:
                job.vectors.release()

    def swarm(self) -> SwarmGauges:
        with self._station.lock:
            links = {
                bond.member: LinkGauges(
                    bond.bytes_sent, self._mesh.health(bond.link).round_trip, bond.shared.gap
                )
                for bond in self._station.running()
            }
        return SwarmGauges(self._mesh.id, len(self._mesh.members()), links)

    def _fresh_mean(self) -> Any:
        result = self._census.result
        if result and result.clock < self._mesh.clock.now:
            self._census.result = result = None
        return result

    def mean(self, job: Job) -> Mean:
        self._mesh.founded()
        census, result = self._census, self._fresh_mean()
        if result is None:
            census.wanted = True
            self._mesh.defer(census.start)
            while census.wanted:
                self._mesh.wait(0.05)
                self._mesh.founded()
                interrupts.lifted(interrupts.deliver)
            result = census.result
        return Mean(result.table, math.sqrt(result.squares), [])

    # Saved state

    def export(self, job: Job, row: int) -> dict[str, Any]:
        """Links are not saved: a member that comes back makes new ones."""
        station, nothing = self._station, job.state.estimates.new_zeros(1)
        place = {"lineage": station.lineage, "vintage": station.vintage}
        return {
            "estimate": nothing.expand(job.vectors.shape[1]),
            "message": None,
            "swarm": place | {"clock": self._mesh.clock.stepped_to},
        }

    def restore(
        self, job: Job, saved: list[NodeRecord], state: RuleState, channel: Channel
    ) -> None:
        cast(Books, channel).loaded = saved[0].swarm or {}

    def resume(self, job: Job, layout: str) -> None:
        pass

    def let_go(self, job: Job) -> None:
        """If the swarm has gone on since, its weights will replace the loaded ones."""
        loaded, clock = cast(Books, job.channel).loaded, self._mesh.clock
        if not self._station.bonds:
            clock.stepped_to = clock.heard = 0
        clock.stepped_to = max(clock.stepped_to, loaded["clock"])
        self._station.become(loaded["lineage"], loaded["vintage"])
        self._seeding.note_frozen()
        self._seeding.forget_origin()
        self._census.result, self._warm_up = None, []
