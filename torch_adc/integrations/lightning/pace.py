"""Ending a member's `fit()` with the swarm, and keeping its schedulers on the swarm's clock."""

import contextlib
import math
import sys
from fractions import Fraction
from functools import partial
from typing import Any, NamedTuple

from ...internals import forget_train_loader
from .. import clock
from .packages import package_of


def _own_epoch(trainer: Any) -> int:
    batches = trainer.num_training_batches
    return math.ceil(batches / trainer.accumulate_grad_batches) if batches < math.inf else 0


def steps_in_an_epoch(trainer: Any) -> int:
    """Set the training data up ahead of Lightning, and return their length, or 0 if unknown."""
    early = trainer.train_dataloader is None
    trainer.fit_loop.setup_data()
    if early and trainer.ckpt_path:
        forget_train_loader(trainer)  # or it would miss the checkpoint's epoch and loader states
    return _own_epoch(trainer)


class _Mark(NamedTuple):
    """A step of the swarm's clock, and how many epochs had passed by then."""

    step: int = 0
    epochs: Fraction = Fraction(0)


class Pace:
    """Lightning counts a member's own steps and epochs, and this makes up the difference.

    While the member has taken every step of the swarm, in epochs of the swarm's length, there is
    no difference, and Lightning is left to itself. It also is under `StochasticWeightAveraging`,
    which needs all of the member's own epochs.

    Args:
        earlier: that of the member's last fit, if it has had one.
        sized_by_data: whether the schedulers were given lengths from this member's own epoch.

    Attributes:
        reached: where the fit ended.
    """

    def __init__(
        self, trainer: Any, swarm: clock.SwarmClock, earlier: "Pace | None", sized_by_data: bool
    ) -> None:
        self._trainer, self._swarm, self._sized_by_data = trainer, swarm, sized_by_data
        self.reached: _Mark = earlier.reached if earlier else _Mark()
        self._start = self.reached  # where the schedulers were new
        self._changed = self.reached  # where epochs took on their present length
        self._own_epoch = 0
        swa = package_of(trainer).callbacks.StochasticWeightAveraging
        self._keeps_own_epochs = any(isinstance(each, swa) for each in trainer.callbacks)
        self._automatic = trainer.lightning_module.automatic_optimization
        self._undo = contextlib.ExitStack()
        self._extra_epochs, self._closed = 0, False
        self._frequencies: dict[int, int] = {}  # of the schedulers taken over, by `id` of config
        self._counted = 0, 0  # steps and batches, so far
        self._in_whole_epochs = 0, 0  # likewise
        self._steps_before, self._cut_short = swarm.own_steps, False
        self._last_reading = 0  # of the clock, before any mean that was fetched after that batch
        self._followers = [
            clock.Follower(config.scheduler, swarm)
            for config in ([] if self._automatic else trainer.lr_scheduler_configs)
        ]

    def state_dict(self) -> dict[str, Any]:
        marks = {"start": self._start, "changed": self._changed}
        return {name: [step, str(epochs)] for name, (step, epochs) in marks.items()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        marks = {name: _Mark(step, Fraction(epochs)) for name, (step, epochs) in state.items()}
        self._start, self._changed = marks.get("start", _Mark()), marks.get("changed", _Mark())
        for follower in self._followers:
            follower.restart()

    def before_batch(self) -> None:
        if (own := _own_epoch(self._trainer)) != self._own_epoch:
            if self._own_epoch:  # the data or the accumulation of gradients have changed
                self._changed = self._mark(self._swarm.now)
            self._own_epoch = own
        self._steps_before = self._swarm.own_steps
        for follower in self._followers:
            follower.follow(round(_own_epoch(self._trainer) * self._steps_a_batch()))
        self._step_schedulers()

    def may_step(self) -> bool:
        """A batch with several steps must not push the clock past the end.

        Members that have finished would then hold an earlier mean than this one gets.
        """
        if not self._automatic and self._counted[1] and not self._is_in_step():
            self._cut_short = self._swarm.own_steps + self._swarm.missed >= self._end()
        return not self._cut_short

    def after_batch(self) -> None:
        self._last_reading, (steps, batches) = self._swarm.now, self._counted
        if not self._cut_short:
            self._counted = steps + self._swarm.own_steps - self._steps_before, batches + 1
        self._step_schedulers()
        if not self._is_in_step() and self._last_reading >= self._end():
            loop = self._trainer.fit_loop
            for owner, name in (loop, "min_epochs"), (loop.epoch_loop, "min_steps"):
                self._replace(owner, name, 0)  # the swarm has met them
            self._trainer.should_stop = True

    def after_epoch(self) -> None:
        self._in_whole_epochs = self._counted
        if not self._trainer.should_stop:
            self._allow_another_epoch(self._last_reading)

    def before_training(self) -> None:
        self._allow_another_epoch(self._swarm.now)

    def _allow_another_epoch(self, reading: int) -> None:
        """A member with short epochs needs more than `max_epochs` to last as long as the swarm."""
        loop = self._trainer.fit_loop
        short_by = loop.epoch_progress.current.processed + 1 - loop.max_epochs
        unfinished = not self._is_in_step() and reading < self._end() < math.inf
        if loop.max_epochs > 0 and short_by > 0 and unfinished and _own_epoch(self._trainer):
            loop.max_epochs += short_by
            self._extra_epochs += short_by

    def close(self) -> None:
        """Give the trainer its own settings back."""
        if not self._closed:
            self._closed, self.reached = True, self._mark(int(min(self._swarm.now, self._end())))
            self._trainer.fit_loop.max_epochs -= self._extra_epochs
            self._undo.close()

    def _is_in_step(self) -> bool:
        own, swarm = _own_epoch(self._trainer), self._swarm
        return self._keeps_own_epochs or (swarm.now == swarm.own_steps and swarm.epoch(own) == own)

    def _steps_a_batch(self) -> Fraction:
        """Under manual optimization, every step of every optimizer moves the clock."""
        steps, batches = self._in_whole_epochs if self._in_whole_epochs[0] else self._counted
        return Fraction(1) if self._automatic or not steps else Fraction(steps, batches)

    def _epoch(self) -> int:
        """Return the steps in the swarm's epoch, or 0 if no member knows."""
        own = self._own_epoch or _own_epoch(self._trainer)
        return round(self._swarm.epoch(own) * self._steps_a_batch())

    def _mark(self, step: int) -> _Mark:
        since, epoch = step - self._changed.step, self._epoch()
        return _Mark(step, self._changed.epochs + (Fraction(since, epoch) if epoch else 0))

    def _end(self) -> float:
        trainer, changed = self._trainer, self._changed
        end: float = trainer.max_steps if trainer.max_steps > 0 else math.inf
        if trainer.max_epochs > 0 and self._epoch():
            left = trainer.max_epochs - self._extra_epochs - changed.epochs
            end = min(end, changed.step + math.ceil(left * self._epoch()))
        return end

    def _step_schedulers(self) -> None:
        trainer = self._trainer
        if not self._automatic or (self._is_in_step() and not self._frequencies):
            return
        now = self._mark(int(min(self._swarm.now, self._end())))
        steps, epochs = now.step - self._start.step, now.epochs - self._start.epochs
        if self._sized_by_data and trainer.max_steps < 0 and self._own_epoch:
            steps = math.floor(epochs * self._own_epoch)
        for config in trainer.lr_scheduler_configs:
            count = steps if config.interval == "step" else math.floor(epochs)
            if (config.interval == "step" or self._epoch()) and self._follows(config):
                step = partial(trainer.lightning_module.lr_scheduler_step, config.scheduler, None)
                clock.catch_up(config.scheduler, count // self._frequencies[id(config)], step)

    def _follows(self, config: Any) -> bool:
        """Take a scheduler over from Lightning, which would step it by this member's counts."""
        if id(config) not in self._frequencies:
            if not clock.counts(config.scheduler):
                return False
            self._frequencies[id(config)] = config.frequency
            self._replace(config, "frequency", sys.maxsize)
        return True

    def _replace(self, owner: Any, name: str, value: Any) -> None:
        self._undo.callback(setattr, owner, name, getattr(owner, name))
        setattr(owner, name, value)
