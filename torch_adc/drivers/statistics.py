"""Counts what a process has sent."""

from dataclasses import dataclass, field

from ..kernels.runtime import Array


@dataclass
class Traffic:
    """Counts the bytes that this process has sent.

    Attributes:
        sent, uncompressed: each local node's messages, and the parameters that they stood for.
        gossip_on_links, startup_on_links: the parts of the transport's count that are not control.
        startup_elsewhere: the rendezvous, and whole parameters handed between local nodes.
    """

    sent: Array
    uncompressed: Array
    gossip_on_links: int = 0
    startup_on_links: int = 0
    startup_elsewhere: int = 0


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
        bytes_uncompressed: the size that those messages would have had without compression.
            For a pairwise algorithm, it is what DGD would have sent on the same graph. For
            SharedADC, it is two models a step, or one on two nodes, as DGD would send on a ring.
            In a swarm, those steps are the swarm's.
        compression_ratio: `bytes_uncompressed` divided by `bytes_sent`.
        max_transmitted: the largest magnitude in the latest messages, as amplified.
            It is 0 for a pairwise algorithm and for SharedADC.
        amplification: what the latest messages were amplified by: one over the typical grid for
            `ADC()` and LatticeADC, and k^γ for the published algorithm.
        startup_bytes: traffic for starting, resuming and adding parameters, since construction.
            SharedADC and pairwise algorithms also count weights that were loaded after wrapping,
            and a swarm the weights that it gives to other members.
        control_bytes: all other traffic since construction: 4 to 11 bytes a frame, heartbeats
            and collective calls. In a swarm, also membership and about 40 bytes a frame of
            encryption.
        wait_seconds: time spent waiting for neighbours since construction.
        dropped_nodes: nodes that this process can no longer reach.
        lost_links: pairs of nodes whose link is known to be lost.
        split: whether some of the unreachable nodes are thought to be training on by themselves.
        outvoted: the IDs of the members of a swarm whose updates SharedADC leaves out at present.
    """

    step: int
    swarm_step: int = field(default=0, compare=False)
    bytes_sent: int
    bytes_uncompressed: int
    max_transmitted: float
    amplification: float
    startup_bytes: int = field(compare=False)
    control_bytes: int = field(compare=False)
    wait_seconds: float = field(default=0.0, compare=False)
    dropped_nodes: tuple[int, ...] = ()
    lost_links: tuple[tuple[int, int], ...] = ()
    split: bool = False
    outvoted: tuple[str, ...] = ()
    compression_ratio: float = field(init=False)

    def __post_init__(self) -> None:
        ratio = self.bytes_uncompressed / self.bytes_sent if self.bytes_sent else 1.0
        object.__setattr__(self, "compression_ratio", ratio)
