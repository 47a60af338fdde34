"""The methods and networks that are compared, and where each hyperparameter search starts."""

from typing import NamedTuple

from ..search import Hyperparameters

HOSTS = 2, 4
RATES = {"20mbit": 20, "1mbit": 1}  # This maps each rate, as tc writes it, to Mbit/s.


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
    """

    steps: int
    optimization: Hyperparameters
    communication: tuple[Hyperparameters, Hyperparameters] = ({}, {})
    timing_steps: int | None = None
    lock_step: bool = True
    steps_on_more_hosts: int | None = None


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
    "Alone": Method(1800, {"lr": 0.0015}, timing_steps=300),
}


class Experiment(NamedTuple):
    """One method on one network."""

    hosts: int
    rate: str
    method: str

    @property
    def tuning_steps(self) -> int:
        method = METHODS[self.method]
        if method.steps_on_more_hosts and self.hosts != HOSTS[0]:
            return method.steps_on_more_hosts
        return method.steps
