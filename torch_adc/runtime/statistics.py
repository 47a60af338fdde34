"""What a process has sent so far."""

from dataclasses import dataclass, field

from .. import interrupts
from .job import Job


@dataclass(frozen=True, kw_only=True)
class Stats:
    """A snapshot of this process's nodes. Taking one involves no communication.

    Totals are over those nodes. No count includes the framing of gloo and TCP.

    Attributes:
        step: steps taken.
        swarm_step: a swarm's progress, which goes at the pace of its fastest member. All members
            roughly share it, and it never goes back. Without a swarm it is `step`.
        bytes_sent: the encoded messages of all steps, headers included, counted once for each
            neighbour that they went to. A copy for a neighbour in the same process counts too, and
            neighbours in one other process share one transfer.
        bytes_uncompressed: the same messages, had they been the trained parameters as they are.
            For a link rule, what DGD would have sent on the same graph.
        compression_ratio: the quotient of those two.
        max_transmitted: the largest magnitude in the latest messages, as amplified.
            It is 0 for a link rule.
        amplification: what the latest messages were amplified by: one over the typical grid for
            `ADC()` and LatticeADC, and k^γ for the published rule.
        startup_bytes: traffic for starting, resuming and adding parameters, since construction.
            For a link rule, also for weights that were loaded after wrapping. In a swarm, for the
            model that each new link costs.
        control_bytes: all other traffic since construction: 5 bytes a frame, signs of life and
            collective calls. In a swarm, also membership and about 40 bytes a frame of encryption.
        wait_seconds: time spent waiting for neighbours since construction.
        dropped_nodes: nodes that this process can no longer reach.
        lost_links: pairs of nodes whose link is known to be lost.
        split: whether some of the nodes out of reach are thought to be training on, apart.
    """

    step: int
    swarm_step: int = field(default=0, compare=False)
    bytes_sent: int
    bytes_uncompressed: int
    max_transmitted: float
    amplification: float
    startup_bytes: int = field(compare=False)
    control_bytes: int = field(compare=False)
    wait_seconds: float = field(compare=False)
    dropped_nodes: tuple[int, ...]
    lost_links: tuple[tuple[int, int], ...]
    split: bool
    compression_ratio: float = field(init=False)

    def __post_init__(self) -> None:
        ratio = self.bytes_uncompressed / self.bytes_sent if self.bytes_sent else 1.0
        object.__setattr__(self, "compression_ratio", ratio)


@interrupts.deferred
def stats(job: Job) -> Stats:
    job.channel.take_in_losses()
    traffic, on_links = job.channel.traffic, job.channel.carried
    return Stats(
        step=job.state.step,
        swarm_step=job.scheme.clock(job),
        bytes_sent=int(traffic.sent.sum()),
        bytes_uncompressed=int(traffic.uncompressed.sum()),
        max_transmitted=job.state.peak(),
        amplification=job.state.amplification,
        startup_bytes=traffic.startup_on_links + traffic.startup_elsewhere,
        control_bytes=max(on_links - traffic.startup_on_links - traffic.gossip_on_links, 0),
        wait_seconds=job.peers.waited,
        **job.place.damage._asdict(),
    )
