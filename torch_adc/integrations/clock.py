"""Keeping a trainer's epochs and schedules on a swarm's clock."""

import math
import warnings
from collections.abc import Callable
from fractions import Fraction
from typing import Any

from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau

from ..errors import users_level
from ..optimizer import DecentralizedOptimizer, driver_of
from ..transport.mesh import Clock


class SwarmClock:
    """The swarm's progress, as one member sees it.

    Args:
        epoch: the steps in this member's own epoch when it entered, or 0 if that is unknown.
    """

    def __init__(self, clock: Clock, optimizer: DecentralizedOptimizer, epoch: int) -> None:
        self._clock, self._driver, self._epoch = clock, driver_of(optimizer), epoch

    @property
    def now(self) -> int:
        return self._clock.now

    @property
    def own_steps(self) -> int:
        return self._driver.steps

    @property
    def missed(self) -> int:
        """The steps by which the swarm's clock had outrun this member at its last step."""
        return self._clock.stepped_to - self.own_steps

    def epoch(self, own: int) -> int:
        """Return the steps in the swarm's epoch, for a member whose own now has `own` steps.

        It is the founder's. If the data have changed since, it changes in the same proportion.
        """
        if not self._clock.epoch or not (own and self._epoch):
            return self._clock.epoch or own
        return max(round(Fraction(own * self._clock.epoch, self._epoch)), 1)


def counts(scheduler: Any) -> bool:
    """Whether a scheduler's rate depends only on how often it was stepped."""
    return isinstance(scheduler, LRScheduler) and not isinstance(scheduler, ReduceLROnPlateau)


def catch_up(scheduler: Any, goal: float, step: Callable[[], None] | None = None) -> None:
    """Step a scheduler until it has counted to `goal`, or stands one short of its own end."""
    if not counts(scheduler):
        return
    goal = min(goal, getattr(scheduler, "total_steps", math.inf) - 1)
    if scheduler.last_epoch < goal:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", r"Detected call of `lr_scheduler.step\(\)` before")
            for _ in range(int(goal) - scheduler.last_epoch):
                (step or scheduler.step)()


class Follower:
    """Makes up for the steps that a member misses, in a scheduler that the user's loop steps.

    The loop may do that at every step, once an epoch or at any other interval, so the interval is
    measured. A member that misses no step keeps exactly the rates that its loop gives it.
    """

    def __init__(self, scheduler: Any, clock: SwarmClock) -> None:
        self._scheduler, self._clock = scheduler, clock
        self._warned = False
        self.restart()

    def restart(self) -> None:
        """Count from here, as after loading a state in which nothing was owed."""
        self._missed, self._steps = self._clock.missed, self._clock.own_steps
        self._count: int | None = None  # the scheduler's, at the last look
        self._moved_at = None if self._steps else 0  # the step at which the loop last stepped it
        self._interval = 0
        self._owed = Fraction(0)

    def follow(self, epoch: int) -> None:
        """Call before each step. `epoch` is the steps in this member's own, or 0 if unknown."""
        if not counts(scheduler := self._scheduler):
            return
        clock, steps = self._clock, self._clock.own_steps
        missed = clock.now - steps
        if self._count is not None and scheduler.last_epoch > self._count:
            if self._moved_at is not None:
                self._interval = steps - self._moved_at
            self._moved_at = steps
        if self._interval and steps - (self._moved_at or 0) <= self._interval:
            swarms = clock.epoch(epoch) if self._interval == epoch else self._interval
            taken = steps - self._steps
            self._owed += Fraction(missed - self._missed + taken, swarms)
            self._owed -= Fraction(taken, self._interval)
            self._missed, self._steps = missed, steps
            due = max(math.floor(self._owed), 0)
            catch_up(scheduler, scheduler.last_epoch + due)
            self._owed -= due
            if self._owed <= -1 and swarms > self._interval:
                self._warn("runs ahead of the swarm's clock, as this member's epochs are shorter")
        elif self._moved_at == 0 and steps > 1 and 0 < clock.epoch(epoch) <= missed - self._missed:
            self._warn("is epochs behind the swarm's clock until the loop first steps it")
        self._count = scheduler.last_epoch

    def _warn(self, fault: str) -> None:
        if not self._warned:
            self._warned = True
            warnings.warn(
                f"the scheduler {fault}: step it after every optimizer step, and give its "
                "schedule in steps",
                stacklevel=users_level(),
            )
