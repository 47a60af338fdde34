"""The methods and networks that are compared, and where each hyperparameter search starts."""

import math
from typing import NamedTuple

from ..search import Hyperparameters

HOSTS = 2, 4
RATES = {"20mbit": 20, "1mbit": 1}  # This maps each rate, as tc writes it, to Mbit/s.
ROUND_TRIP_MS = 100

_PARAMETERS, _STEP_SECONDS = 920_000, {2: 0.03, 4: 0.06}  # A step is slower if hosts share a core.
_GROUP_BYTES = 8000  # The largest updates or moves that are sent in one step have about so many.
_UPLINK_USED = 0.7  # The rest is for headers and acknowledgements.
_LEAST_RATIO = 1000  # At a lower ratio, the rounds' arithmetic takes over a quarter of the time.


class Method(NamedTuple):
    """How a method is tuned and timed.

    Attributes:
        steps: Roughly the steps that it needs. It is tuned with a schedule of this length.
        optimization: Starting values of the hyperparameters that do not affect a step's time.
        communication: Starting values of the other hyperparameters, for each of `RATES`.
        timing_steps: The steps that suffice to time it, or None if that takes a full run.
        lock_step: Whether hosts wait for each other, so that the loss is the same on any network.
        steps_on_more_hosts: Replaces `steps` on more than two hosts. A fixed number of exchanges
            would look too expensive in a schedule that is much shorter than the method needs.
        from_link: Whether it takes `link_settings`, in place of any tuning of its communication.
        like: A method whose learning rate and steps it takes, in place of any tuning.
    """

    steps: int
    optimization: Hyperparameters
    communication: tuple[Hyperparameters, Hyperparameters] = ({}, {})
    timing_steps: int | None = None
    lock_step: bool = True
    steps_on_more_hosts: int | None = None
    from_link: bool = False
    like: str | None = None


METHODS = {
    "DDP": Method(1100, {"lr": 0.002}, timing_steps=4),
    "PowerSGD": Method(1400, {"lr": 0.002}, ({"rank": 16}, {"rank": 4}), timing_steps=20),
    "DiLoCo": Method(
        1680,
        {"lr": 0.002, "outer_lr": 0.8, "momentum": 0.45},
        ({"exchanges": 12, "overlap": 0.25}, {"exchanges": 2, "overlap": 0}),
        steps_on_more_hosts=3000,
    ),
    "hivemind": Method(
        1680,
        {"lr": 0.0015},
        ({"exchanges": 4}, {"exchanges": 2}),
        lock_step=False,
        steps_on_more_hosts=3000,
    ),
    "SparseLoCo": Method(
        1440,
        {"lr": 0.003, "outer_lr": 0.65},
        ({"local_steps": 8, "density": 0.06}, {"local_steps": 12, "density": 0.03}),
        timing_steps=240,
    ),
    "ADC": Method(1200, {"lr": 0.003}, timing_steps=80),
    "LatticeADC": Method(
        1400, {"lr": 0.003}, ({"coarseness": 1}, {"coarseness": 3}), timing_steps=300
    ),
    "LowRankADC": Method(
        1150,
        {"lr": 0.002},
        ({"ratio": 1500, "delay": 3}, {"ratio": 4500, "delay": 4}),
        timing_steps=300,
    ),
    "Swarm": Method(1150, {"lr": 0.002}, ({"ratio": 1500}, {"ratio": 4500}), lock_step=False),
    "SharedADC": Method(1000, {"lr": 0.002}, from_link=True),
    "SharedSwarm": Method(1000, {}, lock_step=False, from_link=True, like="SharedADC"),
    "Alone": Method(1800, {"lr": 0.0015}, timing_steps=300),
}
SHARED = "SharedADC", "SharedSwarm"
PEERS = "PowerSGD", "DiLoCo", "hivemind", "SparseLoCo"


class Experiment(NamedTuple):
    """One method on one network."""

    hosts: int
    rate: str
    method: str

    @property
    def link_settings(self) -> Hyperparameters:
        """Return the ratio that fits the uplink, and in lock-step the delay that a round needs.

        A round's update and move each take half a round trip, and the time to be sent.
        """
        step, bytes_per_second = _STEP_SECONDS[self.hosts], RATES[self.rate] * 1e6 / 8
        ratio = 8 * _PARAMETERS / (_UPLINK_USED * bytes_per_second * step)
        settings = {"ratio": max(int(round(ratio, -2)), _LEAST_RATIO)}
        sending = 2 * _GROUP_BYTES / bytes_per_second
        delay = math.ceil((ROUND_TRIP_MS / 1000 + sending) / step) + 1
        return settings | ({"delay": delay} if METHODS[self.method].lock_step else {})

    @property
    def tuning_steps(self) -> int:
        method = METHODS[self.method]
        if method.steps_on_more_hosts and self.hosts != HOSTS[0]:
            return method.steps_on_more_hosts
        return method.steps
