"""Hugging Face's `Trainer`."""

import contextlib
from collections.abc import Iterator
from functools import partial
from typing import Any

from transformers import Trainer, TrainerCallback
from transformers.trainer_utils import get_last_checkpoint

from ..optimizer import DecentralizedOptimizer
from . import clock, nodes
from .accelerate import refuse_own_parallelism
from .settings import Settings, built


class GossipTrainer(Trainer):
    """A `transformers.Trainer` that gossips in place of all-reduce.

    It also takes the keyword arguments of `DecentralizedOptimizer`, such as `algorithm` and
    `swarm`. Evaluation and checkpoints during training are of the mean of all nodes, and `train()`
    leaves that mean in the model. For a subclass such as `Seq2SeqTrainer`, inherit from this and
    then from that.
    """

    optimizer: Any

    def __init__(self, *arguments: Any, **options: Any) -> None:
        self._settings = Settings(options)
        self._gossip: DecentralizedOptimizer | None = None
        self._run: contextlib.ExitStack | None = None  # while nodes have weights of their own
        self._showing_mean = False
        super().__init__(*arguments, **options)

    @property
    def gossip(self) -> DecentralizedOptimizer:
        """The optimizer itself, for `stats()` and the like, once training has begun."""
        return built(self._gossip, "call train() first")

    def create_accelerator_and_postprocess(self) -> None:
        # Counting tokens over all ranks would make every step wait for the farthest.
        self.args.average_tokens_across_devices = False
        if self.args.data_seed is None:
            self.args.data_seed = self._settings.data_seed
        super().create_accelerator_and_postprocess()
        refuse_own_parallelism(self.accelerator)
        # This gives the model its device, precision and compilation, but no DDP wrapper.
        self.accelerator.prepare_model = partial(
            self.accelerator.prepare_model, evaluation_mode=True
        )

    def create_optimizer(self, *arguments: Any, **options: Any) -> Any:
        super().create_optimizer(*arguments, **options)
        inner = self.optimizer
        while inner is not self._gossip and type(inner).__module__.startswith("accelerate."):
            inner = inner.optimizer
        if inner is not self._gossip:
            self.optimizer = self._gossip = self._settings.wrap(self.model, inner)
        if self._run:
            self._run.enter_context(nodes.base_state_only(self.gossip))
        return self.optimizer

    def train(self, resume_from_checkpoint: Any = None, *arguments: Any, **options: Any) -> Any:
        folder = resume_from_checkpoint
        if folder is True:
            folder = get_last_checkpoint(self.args.output_dir) or True  # which the base refuses
        self.add_callback(callback := _Escort(self, folder, self._settings.in_swarm))
        try:
            with contextlib.ExitStack() as self._run:
                result = super().train(folder, *arguments, **options)
        finally:
            self._run = None
            self.remove_callback(callback)
        nodes.take_the_mean(self.gossip)
        return result

    def evaluate(self, *arguments: Any, **options: Any) -> Any:
        with self._mean_model():
            return super().evaluate(*arguments, **options)

    def save_model(self, output_dir: str | None = None, *arguments: Any, **options: Any) -> None:
        if self._run and not self._showing_mean and not self.args.save_only_model:
            nodes.save(output_dir or self.args.output_dir or ".", self.gossip)
        with self._mean_model():
            super().save_model(output_dir, *arguments, **options)

    @contextlib.contextmanager
    def _mean_model(self) -> Iterator[None]:
        if self._run is None or self._showing_mean:
            yield
            return
        with self.gossip.averaged():
            self._showing_mean = True
            try:
                yield
            finally:
                self._showing_mean = False


class _Escort(TrainerCallback):
    """For one call of `train()`: resumes the node, and follows a swarm's clock."""

    def __init__(self, trainer: GossipTrainer, resume_from: Any, in_swarm: bool) -> None:
        self._trainer, self._resume_from, self._in_swarm = trainer, resume_from, in_swarm

    def on_train_begin(self, args: Any, state: Any, control: Any, **_others: Any) -> None:
        if self._resume_from:
            nodes.load(self._resume_from, self._trainer.gossip)

    def on_step_begin(self, args: Any, state: Any, control: Any, **_others: Any) -> None:
        if self._in_swarm:
            clock.catch_up(self._trainer.lr_scheduler, self._trainer.gossip, state.max_steps)

    def on_step_end(self, args: Any, state: Any, control: Any, **_others: Any) -> None:
        if self._in_swarm and self._trainer.gossip.stats().swarm_step >= state.max_steps:
            control.should_training_stop = True
            control.should_save |= args.save_strategy == "steps"
