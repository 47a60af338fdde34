"""Ends a member's `fit()` when the swarm finishes, and keeps its schedulers at the swarm step."""

import contextlib
import math
import sys
from fractions import Fraction
from functools import partial
from typing import Any, NamedTuple

from ...internals import reset_train_loader
from .. import clock
from .packages import package_of


def _own_epoch(trainer: Any) -> int:
    batches = trainer.num_training_batches
    return math.ceil(batches / trainer.accumulate_grad_batches) if batches < math.inf else 0


def steps_in_an_epoch(trainer: Any) -> int:
    """Set up the training data early, and return the steps in an epoch, or 0 if that is unknown."""
    early = trainer.train_dataloader is None
    trainer.fit_loop.setup_data()
    if early and trainer.ckpt_path:
        # Otherwise Lightning would not restore the checkpoint's epoch and loader states.
        reset_train_loader(trainer)
    return _own_epoch(trainer)


class _Position(NamedTuple):
    """Pairs a swarm step with the number of epochs that had passed by then."""

    step: int = 0
    epochs: Fraction = Fraction(0)


class SwarmProgress:
    """Makes Lightning follow the swarm's steps and epochs, where it would count a member's own.

    Nothing changes as long as the member has taken every step of the swarm, in epochs of the
    swarm's length. Nothing changes under `StochasticWeightAveraging` either, which needs all of the
    member's own epochs.

    Args:
        earlier: the progress of the member's previous fit, if there was one.
        sized_by_data: whether the schedulers' lengths were computed from this member's own epoch.

    Attributes:
        reached: the position at which the fit ended.
    """

    def __init__(
        self,
        trainer: Any,
        swarm: clock.SwarmClock,
        earlier: "SwarmProgress | None",
        sized_by_data: bool,
    ) -> None:
        self._trainer, self._swarm, self._sized_by_data = trainer, swarm, sized_by_data
        self.reached: _Position = earlier.reached if earlier else _Position()
        self._start = self.reached  # The schedulers were created at this position.
        self._changed = self.reached  # Epochs have had their current length since this position.
        self._own_epoch = 0
        swa = package_of(trainer).callbacks.StochasticWeightAveraging
        self._keeps_own_epochs = any(isinstance(each, swa) for each in trainer.callbacks)
        self._automatic = trainer.lightning_module.automatic_optimization
        self._undo = contextlib.ExitStack()
        self._extra_epochs, self._closed = 0, False
        # This holds the original frequency of each scheduler that was taken over, by its config's
        # `id`.
        self._frequencies: dict[int, int] = {}
        self._counted = 0, 0  # These are the numbers of steps and batches so far.
        self._in_whole_epochs = 0, 0  # These are the steps and batches of completed epochs.
        self._steps_before, self._cut_short = swarm.own_steps, False
        # This is the swarm step right after the last batch, before any mean was fetched.
        self._last_swarm_step = 0
        self._scheduler_syncs = [
            clock.SchedulerSync(config.scheduler, swarm)
            for config in ([] if self._automatic else trainer.lr_scheduler_configs)
        ]

    def state_dict(self) -> dict[str, Any]:
        positions = {"start": self._start, "changed": self._changed}
        return {name: [step, str(epochs)] for name, (step, epochs) in positions.items()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        positions = {
            name: _Position(step, Fraction(epochs)) for name, (step, epochs) in state.items()
        }
        self._start, self._changed = (
            positions.get("start", _Position()),
            positions.get("changed", _Position()),
        )
        for sync in self._scheduler_syncs:
            sync.restart()

    def before_batch(self) -> None:
        if (own := _own_epoch(self._trainer)) != self._own_epoch:
            if self._own_epoch:  # The data or the gradient accumulation has changed.
                self._changed = self._position(self._swarm.now)
            self._own_epoch = own
        self._steps_before = self._swarm.own_steps
        for sync in self._scheduler_syncs:
            sync.catch_up(round(_own_epoch(self._trainer) * self._steps_per_batch()))
        self._step_schedulers()

    def may_step(self) -> bool:
        """Return whether the optimizer may step without taking the swarm step past the end.

        A batch with several steps could do that. Members that have finished would then hold an
        earlier mean than this member gets.
        """
        if not self._automatic and self._counted[1] and not self._matches_swarm():
            self._cut_short = self._swarm.own_steps + self._swarm.missed >= self._end()
        return not self._cut_short

    def after_batch(self) -> None:
        self._last_swarm_step, (steps, batches) = self._swarm.now, self._counted
        if not self._cut_short:
            self._counted = steps + self._swarm.own_steps - self._steps_before, batches + 1
        self._step_schedulers()
        if not self._matches_swarm() and self._last_swarm_step >= self._end():
            loop = self._trainer.fit_loop
            for owner, name in (loop, "min_epochs"), (loop.epoch_loop, "min_steps"):
                self._replace(owner, name, 0)  # The swarm as a whole has met these minimums.
            self._trainer.should_stop = True

    def after_epoch(self) -> None:
        self._in_whole_epochs = self._counted
        if not self._trainer.should_stop:
            self._allow_another_epoch(self._last_swarm_step)

    def before_training(self) -> None:
        self._allow_another_epoch(self._swarm.now)

    def _allow_another_epoch(self, swarm_step: int) -> None:
        """Increase `max_epochs` if this member's short epochs would end before the swarm does."""
        loop = self._trainer.fit_loop
        short_by = loop.epoch_progress.current.processed + 1 - loop.max_epochs
        unfinished = not self._matches_swarm() and swarm_step < self._end() < math.inf
        if loop.max_epochs > 0 and short_by > 0 and unfinished and _own_epoch(self._trainer):
            loop.max_epochs += short_by
            self._extra_epochs += short_by

    def close(self) -> None:
        """Restore the trainer's own settings."""
        if not self._closed:
            self._closed, self.reached = (
                True,
                self._position(int(min(self._swarm.now, self._end()))),
            )
            self._trainer.fit_loop.max_epochs -= self._extra_epochs
            self._undo.close()

    def _matches_swarm(self) -> bool:
        own, swarm = _own_epoch(self._trainer), self._swarm
        return self._keeps_own_epochs or (swarm.now == swarm.own_steps and swarm.epoch(own) == own)

    def _steps_per_batch(self) -> Fraction:
        """Return the steps per batch, counting all optimizers' under manual optimization."""
        steps, batches = self._in_whole_epochs if self._in_whole_epochs[0] else self._counted
        return Fraction(1) if self._automatic or not steps else Fraction(steps, batches)

    def _epoch(self) -> int:
        """Return the steps in the swarm's epoch, or 0 if no member knows."""
        own = self._own_epoch or _own_epoch(self._trainer)
        return round(self._swarm.epoch(own) * self._steps_per_batch())

    def _position(self, step: int) -> _Position:
        since, epoch = step - self._changed.step, self._epoch()
        return _Position(step, self._changed.epochs + (Fraction(since, epoch) if epoch else 0))

    def _end(self) -> float:
        trainer, changed = self._trainer, self._changed
        end: float = trainer.max_steps if trainer.max_steps > 0 else math.inf
        if trainer.max_epochs > 0 and self._epoch():
            left = trainer.max_epochs - self._extra_epochs - changed.epochs
            end = min(end, changed.step + math.ceil(left * self._epoch()))
        return end

    def _step_schedulers(self) -> None:
        trainer = self._trainer
        if not self._automatic or (self._matches_swarm() and not self._frequencies):
            return
        now = self._position(int(min(self._swarm.now, self._end())))
        steps, epochs = now.step - self._start.step, now.epochs - self._start.epochs
        if self._sized_by_data and trainer.max_steps < 0 and self._own_epoch:
            steps = math.floor(epochs * self._own_epoch)
        for config in trainer.lr_scheduler_configs:
            count = steps if config.interval == "step" else math.floor(epochs)
            if (config.interval == "step" or self._epoch()) and self._take_over(config):
                step = partial(trainer.lightning_module.lr_scheduler_step, config.scheduler, None)
                clock.catch_up(config.scheduler, count // self._frequencies[id(config)], step)

    def _take_over(self, config: Any) -> bool:
        """Take a scheduler over from Lightning if possible, and return whether it is taken over.

        Lightning would step it by this member's own counts.
        """
        if id(config) not in self._frequencies:
            if not clock.is_step_based(config.scheduler):
                return False
            self._frequencies[id(config)] = config.frequency
            self._replace(config, "frequency", sys.maxsize)
        return True

    def _replace(self, owner: Any, name: str, value: Any) -> None:
        self._undo.callback(setattr, owner, name, getattr(owner, name))
        setattr(owner, name, value)
