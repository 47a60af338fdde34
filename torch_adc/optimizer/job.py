"""The running state behind a DecentralizedOptimizer."""

import contextlib
import time
from collections.abc import Callable, Iterator
from typing import Any, NoReturn

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from .. import interrupts
from ..algorithms import Algorithm, Nodes
from ..algorithms.channel import Channel
from ..algorithms.nodes import PREVIOUS
from ..compressors import Compressor
from ..errors import PeerError
from ..kernels.memory import zeros
from ..kernels.rounding import NotFinite, require_finite
from ..transport import collectives
from ..transport.link import Kind
from ..transport.transport import Topic
from ..wire import messages, records
from . import base_state, layout
from .copies import Copies, shift
from .edits import Edits
from .roster import Roster, successors
from .stats import Stats
from .stopping import Stop
from .vectors import Vectors


class _SignalPending(Exception):
    """Ends a wait so that a signal handler can run outside it."""


def _give_way_to_signals() -> None:
    if interrupts.pending():
        raise _SignalPending


class Job:
    """Ties the models of one process to their algorithm and their neighbours.

    Attributes:
        terms: the algorithm, compressor and topology, in words that a checkpoint must match.
        consolidated: every node's record, if they were gathered since the last step.
        identifier: the same on all ranks, and on no other job.
        on_collective: called with the name of each collective call that this rank begins.
        callers: the ranks that made the present collective call. Any others are out of batches.
        on_load: called whenever a saved state replaces the present one.
        resuming: a state was loaded, and the neighbours have yet to hear of it.
        era: how often the ranks have resumed. News from an earlier era is void.
    """

    def __init__(
        self,
        models: list[nn.Module],
        base: Optimizer,
        algorithm: Algorithm,
        compressor: Compressor,
        channel: Channel,
        seed: int,
        like: Tensor,
        terms: dict[str, str],
        identifier: str,
    ) -> None:
        self.models, self.base, self.algorithm, self.terms = models, base, algorithm, terms
        self.channel, self.transport, self.place = channel, channel.transport, channel.neighborhood
        self.resuming = self.averaging = self.closed = False
        self.era = self._startup_bytes = self._startup_on_links = 0
        self.vectors = Vectors([], [[] for _ in models], base, like)
        estimates = like.new_empty(len(self.place.rows), 0)
        self.nodes = Nodes(self.vectors, channel, compressor, seed % 2**63, estimates)
        self.consolidated: dict[int, dict[str, Any]] | None = None
        self.identifier, self.built_at = identifier, time.perf_counter()
        self.callers: list[int] = []
        self.on_collective: Callable[[str], None] | None = None
        self.edits, self.copies = Edits(), Copies(base)
        self.stop = Stop(self.transport)
        self.on_load: list[Callable[[], None]] = []
        self._roster, self._followed = Roster(models, base), False

    def __getstate__(self) -> dict[str, Any]:
        # Like hooks, the listeners stay with the original.
        return vars(self) | {"on_load": [], "built_at": time.perf_counter()}

    def tables(self) -> list[dict[str, Tensor]]:
        return [layout.parameters(model) for model in self.models]

    @interrupts.held
    @torch.no_grad()
    def begin(self, sync_init: bool, handshake_bytes: int) -> None:
        self._startup_bytes += handshake_bytes
        if sync_init:
            self._copy_first_node()
        self._follow_parameters(identical=sync_init)

    @contextlib.contextmanager
    def _counted_as_startup(self) -> Iterator[None]:
        before = self.transport.bytes_sent
        yield
        self._startup_on_links += self.transport.bytes_sent - before

    def _copy_first_node(self) -> None:
        """Give every node the parameters and buffers of node 0, sending them only if need be."""
        states = [layout.parameters(model) | layout.buffers(model) for model in self.models]
        first = states[0]
        if self.transport.links:
            with self._counted_as_startup():
                mine = records.digest(sorted(first.items()))
                if len(set(collectives.gather(self.transport, "start-up", mine).values())) > 1:
                    offer = first if self.transport.rank == 0 else {}
                    first = collectives.fold(self.transport, "start-up", offer, lambda a, b: a or b)
            if not first:
                raise PeerError("node 0 was lost before it could share its parameters: start again")
        for state in states:
            for name, tensor in state.items():
                if not torch.equal(tensor.to_dense(), first[name].to_dense().to(tensor.device)):
                    tensor.copy_(first[name].to_sparse() if tensor.is_sparse else first[name])
                    self.channel.bytes_in_process += 0 if state is states[0] else tensor.nbytes

    def train(self, tensors: list[list[Tensor]]) -> None:
        """Make these the gossiped parameters. The caller fits the nodes' state to them."""
        names = layout.names_of(tensors[0], layout.parameters(self.models[0]))
        self.vectors = Vectors(names, tensors, self.base, self.nodes.estimates)
        self.nodes._vectors = self.vectors
        self._followed = False  # has the next step look for others

    def track(self) -> None:
        """Go on with renamed and replaced parameters, and drop those that left or changed size.

        Each rank may do so at its own time between two steps.
        """
        if not (self._followed and self._roster.stands()):
            base_state.forget_strays(self.base)
            found = successors(self.tables(), self.vectors)
            if len(found) < len(self.vectors.names):
                self._narrow(list(found))
            self.train([[each[row] for each in found.values()] for row in range(len(self.models))])

    def _follow_parameters(self, identical: bool = False) -> None:
        """Also append any parameters that were unfrozen or added. All ranks do so at one step."""
        self.track()
        tables, known = self.tables(), self.vectors.tensors
        if names := self._roster.additions(tables, self.vectors):
            added = [[table[name] for name in names] for table in tables]
            self._widen(Vectors(names, added, self.base, self.nodes.estimates), identical)
            self.train([old + new for old, new in zip(known, added, strict=True)])
            self.edits.note(self.vectors)
            self.vectors.release()
        if not self.vectors.names:
            raise RuntimeError("the models have no trained parameter left: build a new optimizer")
        self._roster, self._followed = Roster(self.models, self.base), True

    def _forget_the_old_size(self) -> None:
        nodes = self.nodes
        if nodes.in_flight:  # all holders drop it, and the next message makes up
            self.resume()
            self.channel.receive()
        nodes._peak = float
        nodes._memory.pop(PREVIOUS, None)
        nodes._scalars, nodes._jumps, self.edits = {}, None, Edits()

    def _narrow(self, kept: list[int]) -> None:
        nodes, offsets = self.nodes, self.vectors.offsets

        def narrowed(matrix: Tensor) -> Tensor:
            return torch.cat(
                [matrix[:, :0], *(matrix[:, offsets[t] : offsets[t + 1]] for t in kept)], 1
            )

        self._forget_the_old_size()
        nodes.estimates = narrowed(nodes.estimates)
        nodes._memory = {name: narrowed(memory) for name, memory in nodes._memory.items()}

    def _widen(self, added: Vectors, identical: bool) -> None:
        nodes, size = self.nodes, added.shape[1]
        if nodes.estimates.shape[1] + size > messages.MAX_SIZE:
            raise ValueError(
                f"at most {messages.MAX_SIZE} values can be trained: use two optimizers"
            )
        held = zeros(nodes.estimates, len(nodes.estimates), size)
        try:
            require_finite(added.read(nodes.own(held)))
        except NotFinite as error:
            self.refuse(error.row, added.name_of(error.column))
        self._forget_the_old_size()
        if identical:
            held[1:] = held[0]
        else:
            with self._counted_as_startup():
                self.channel.swap(held, records.digest(layout.outline(added.first_node())))
        nodes.estimates = torch.cat([nodes.estimates, held], 1) if nodes.estimates.numel() else held
        for name, memory in nodes._memory.items():
            nodes._memory[name] = nn.functional.pad(memory, (0, size))

    def refuse(self, row: int, parameter: str) -> NoReturn:
        self.transport.abort(
            FloatingPointError(
                f"node {self.place.local[row]} has NaN, infinity or a value about to overflow in "
                f"parameter {parameter} at step {self.nodes.step}, and sent none of it. Resume "
                "from a checkpoint with a lower learning rate or with gradient clipping"
            )
        )

    def require_own_parameters(self, call: str) -> None:
        if self.averaging:
            raise RuntimeError(f"{call} would act on the mean model: call it outside averaged()")

    def resume(self) -> None:
        """After a load, rebuild the neighbours' estimates and send again what was in flight."""
        self.transport.require_open()
        if not self.resuming:
            return
        with self._counted_as_startup():
            mine = self.nodes.step, self.channel.sequence, self.nodes.in_flight
            # Gossip that is still on its way belongs to the state that the load replaced.
            steps = collectives.gather(self.transport, "a resume", mine, skip=Kind.GOSSIP)
            if len(set(steps.values())) > 1:
                found = ", ".join(f"rank {rank} step {each[0]}" for rank, each in steps.items())
                self.transport.abort(
                    ValueError(f"the ranks loaded mixed steps ({found}): load one save on all")
                )
            self.channel.swap(self.nodes.estimates, records.digest(self.vectors.names))
            self.channel.resend()
        self.resuming, self.era = False, self.era + 1

    def before_update(self) -> None:
        self.require_own_parameters("step()")
        if self.closed:
            raise RuntimeError("the optimizer is closed: build a new one to train on")
        self.transport.require_open()
        self.consolidated = None
        if len(self.place.topology) == 1:
            return
        with torch.no_grad():
            self.resume()
            if not (self._followed and self._roster.stands()):
                self._follow_parameters()
            self.copies.before_update(self.vectors)
            try:
                if (jumps := self.edits.jumps(self.vectors)) is not None:
                    unsent = self.nodes._jumps
                    self.nodes._jumps = jumps if unsent is None else jumps | unsent
                self.algorithm._before_update(self.nodes)
            finally:
                self.vectors.release()

    def _await_round(self, interruptible: bool) -> None:
        """Nothing is half done during this wait, so signal handlers need not be put off."""
        while self.channel.expected():
            try:
                with self.transport.attended(_give_way_to_signals if interruptible else None):
                    self.channel.settle()
            except _SignalPending:
                pass
            else:
                return
            interrupts.lifted(interrupts.deliver)

    def _ask_to_catch_up(self) -> None:
        """A rule that waits has to finish, even if its neighbours have already left their loops."""
        if interrupts.pending():
            self.transport.announce(Topic.CATCH_UP, self.era, self.nodes.step)
        if (self.era, self.nodes.step) in self.transport.news[Topic.CATCH_UP]:
            self.transport.levelling = True

    def gossip(self, interruptible: bool = True) -> None:
        if len(self.place.topology) == 1:
            self.nodes.step += 1
            return
        self._await_round(interruptible)
        self.nodes.step += 1
        self.stop.announce(self.era, self.channel.sequence)
        levelling = self.transport.levelling
        try:
            with torch.no_grad(), self.transport.attended(self._ask_to_catch_up):
                copies = self.copies.find(self.vectors)
                before = self.vectors.flat().clone() if copies else None
                self.algorithm.step(self.nodes)
                if before is not None:
                    shift(copies, self.vectors, torch.sub(self.vectors.flat(), before, out=before))
                self.vectors.commit()
            if self.nodes._sends_differences:
                self.edits.note(self.vectors)
            else:
                self.edits.samples = None
            self.stop.observe(self.era, self.channel.sequence)
        except NotFinite as error:
            self.nodes._memory.pop(PREVIOUS, None)
            self.refuse(error.row, self.vectors.name_of(error.column))
        finally:
            self.transport.levelling = levelling
            self.vectors.release()

    @interrupts.held
    def stats(self) -> Stats:
        channel, on_links = self.channel, self.transport.bytes_sent
        channel.take_in_losses()
        return Stats(
            step=self.nodes.step,
            bytes_sent=int(channel.bytes_sent.sum()),
            bytes_uncompressed=int(channel.bytes_uncompressed.sum()),
            max_transmitted=self.nodes._peak(),
            amplification=self.nodes._amplification,
            startup_bytes=self._startup_bytes + self._startup_on_links + channel.bytes_in_process,
            control_bytes=on_links - self._startup_on_links - channel.bytes_posted,
            wait_seconds=self.transport.waited,
            **self.place.damage._asdict(),
        )

    @interrupts.held
    def close(self) -> None:
        self.closed = True
        self.transport.close(self.channel.expected())
