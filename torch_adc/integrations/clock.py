"""Keeps a trainer's epochs and learning rate schedules in line with the swarm step."""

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
    """Reports the swarm's progress, as one member sees it.

    Args:
        epoch: the number of steps in this member's epoch when it joined, or 0 if that is unknown.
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
        """Return how far the swarm step was ahead of this member's own count at its last step."""
        return self._clock.stepped_to - self.own_steps

    def epoch(self, own: int) -> int:
        """Return the swarm's epoch length in steps, given this member's current length `own`.

        The swarm's first member sets that length. If this member's epoch has changed in length
        since it joined, the result changes in the same proportion.
        """
        if not self._clock.epoch or not (own and self._epoch):
            return self._clock.epoch or own
        return max(round(Fraction(own * self._clock.epoch, self._epoch)), 1)


def is_step_based(scheduler: Any) -> bool:
    """Return whether a scheduler's rate depends only on how often it has been stepped."""
    return isinstance(scheduler, LRScheduler) and not isinstance(scheduler, ReduceLROnPlateau)


def catch_up(scheduler: Any, goal: float, step: Callable[[], None] | None = None) -> None:
    """Step a scheduler until its count reaches `goal`, but stop one step before its own end."""
    if not is_step_based(scheduler):
        return
    goal = min(goal, getattr(scheduler, "total_steps", math.inf) - 1)
    if scheduler.last_epoch < goal:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", r"Detected call of `lr_scheduler.step\(\)` before")
            for _ in range(int(goal) - scheduler.last_epoch):
                (step or scheduler.step)()


class SchedulerSync:
    """Advances a scheduler that the user's loop steps, to make up for missed swarm steps.

    The loop may step the scheduler after every step, once an epoch or at any other interval, so the
    interval is measured. A member that misses no step keeps exactly the rates that its loop gives
    it.
    """

    def __init__(self, scheduler: Any, clock: SwarmClock) -> None:
        self._scheduler, self._clock = scheduler, clock
        self._warned = False
        self.restart()

    def restart(self) -> None:
        """Treat the scheduler as up to date, as it is after a checkpoint has been loaded."""
        self._missed, self._steps = self._clock.missed, self._clock.own_steps
        self._count: int | None = None  # This was the scheduler's count at the last check.
        # The loop last stepped the scheduler at this step.
        self._last_step = None if self._steps else 0
        self._interval = 0
        self._backlog = Fraction(0)

    def catch_up(self, epoch: int) -> None:
        """Advance the scheduler if it is behind. Call this before each optimizer step.

        `epoch` is the number of steps in this member's own epoch, or 0 if that is unknown.
        """
        if not is_step_based(scheduler := self._scheduler):
            return
        clock, steps = self._clock, self._clock.own_steps
        missed = clock.now - steps
        if self._count is not None and scheduler.last_epoch > self._count:
            if self._last_step is not None:
                self._interval = steps - self._last_step
            self._last_step = steps
        if self._interval and steps - (self._last_step or 0) <= self._interval:
            swarm_interval = clock.epoch(epoch) if self._interval == epoch else self._interval
            taken = steps - self._steps
            self._backlog += Fraction(missed - self._missed + taken, swarm_interval)
            self._backlog -= Fraction(taken, self._interval)
            self._missed, self._steps = missed, steps
            due = max(math.floor(self._backlog), 0)
            catch_up(scheduler, scheduler.last_epoch + due)
            self._backlog -= due
            if self._backlog <= -1 and swarm_interval > self._interval:
                self._warn("runs ahead of the swarm's clock, as this member's epochs are shorter")
        elif self._last_step == 0 and steps > 1 and 0 < clock.epoch(epoch) <= missed - self._missed:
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
