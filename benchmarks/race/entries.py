"""Who runs on which links, and where the search for each one's settings begins."""

from typing import NamedTuple

from ..search import Dials

HOSTS, RATES = (2, 4), {"20mbit": 20, "1mbit": 1}  # by their names for tc


class Method(NamedTuple):
    """How one is tuned and timed.

    Attributes:
        steps: about what it needs. Its dials are tuned with a schedule so long.
        learning: the dials that leave the time of a step alone.
        sending: the others, for each of `RATES`.
        sample: enough steps to time it, or None if that takes a whole run.
        lock_step: its loss does not depend on the link.
        longer: in place of `steps` on more hosts. A fixed number of exchanges would look too dear
            in a schedule that is much shorter than it needs.
    """

    steps: int
    learning: Dials
    sending: tuple[Dials, Dials] = ({}, {})
    sample: int | None = None
    lock_step: bool = True
    longer: int | None = None


METHODS = {
    "DDP": Method(1100, {"lr": 0.002}, sample=4),
    "PowerSGD": Method(1400, {"lr": 0.002}, ({"rank": 16}, {"rank": 4}), sample=20),
    "DiLoCo": Method(
        1680,
        {"lr": 0.002, "outer_lr": 0.8, "momentum": 0.45},
        ({"exchanges": 12, "overlap": 0.25}, {"exchanges": 2, "overlap": 0}),
        longer=3000,
    ),
    "hivemind": Method(
        1680, {"lr": 0.0015}, ({"exchanges": 4}, {"exchanges": 2}), lock_step=False, longer=3000
    ),
    "SparseLoCo": Method(
        1440,
        {"lr": 0.003, "outer_lr": 0.65},
        ({"local_steps": 8, "density": 0.06}, {"local_steps": 12, "density": 0.03}),
        sample=240,
    ),
    "ADC": Method(1200, {"lr": 0.003}, sample=80),
    "LatticeADC": Method(1400, {"lr": 0.003}, ({"coarseness": 1}, {"coarseness": 3}), sample=300),
    "LowRankADC": Method(
        1150, {"lr": 0.002}, ({"ratio": 1500, "delay": 3}, {"ratio": 4500, "delay": 4}), sample=300
    ),
    "Swarm": Method(1150, {"lr": 0.002}, ({"ratio": 1500}, {"ratio": 4500}), lock_step=False),
    "Alone": Method(1800, {"lr": 0.0015}, sample=300),
}


class Entry(NamedTuple):
    hosts: int
    rate: str
    method: str

    @property
    def tuning_steps(self) -> int:
        method = METHODS[self.method]
        return method.longer if method.longer and self.hosts != HOSTS[0] else method.steps
