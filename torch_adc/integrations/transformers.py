"""Adapts Hugging Face's `Trainer`."""

import contextlib
import math
from functools import partial
from pathlib import Path
from typing import Any

from transformers import DefaultFlowCallback, Trainer, TrainerCallback
from transformers.trainer_utils import PREFIX_CHECKPOINT_DIR, get_last_checkpoint

from ..optimizer import DecentralizedOptimizer, driver_of
from . import clock, node_files, ranks, shuffling, single_rank
from .accelerate import refuse_own_parallelism, unwrap_accelerated
from .factory import OptimizerFactory, first_optimizer
from .hooks import is_user_defined
from .mean import MeanModel

_ADVICE = (
    "between two steps, save_model() needs the weights of every rank: call it on every rank, or in "
    "on_evaluate, on_save, on_epoch_end or on_train_end"
)


class GossipTrainer(Trainer):
    """Replaces `transformers.Trainer`, and gossips in place of all-reduce.

    It takes the arguments of `Trainer`, and also the keyword arguments of `DecentralizedOptimizer`,
    such as `algorithm` and `swarm`.

    Evaluation and checkpoints during training use the mean of all nodes. `train()` leaves that mean
    in the model, or the best checkpoint under `load_best_model_at_end`. To use a subclass such as
    `Seq2SeqTrainer`, define a class that inherits from `GossipTrainer` first and from that subclass
    second.
    """

    optimizer: Any

    def __init__(self, *arguments: Any, **options: Any) -> None:
        self._factory = OptimizerFactory(options)
        self._base: Any = None
        self._run: _Run | None = None
        self._start = 0  # The next run begins at this swarm step.
        super().__init__(*arguments, **options)

    @property
    def gossip(self) -> DecentralizedOptimizer:
        """This is the `DecentralizedOptimizer`, which exists once training has begun."""
        return first_optimizer(self._factory.owners, "call train() first")

    def create_accelerator_and_postprocess(self) -> None:
        # Counting tokens over all ranks would make every step wait for the farthest rank.
        self.args.average_tokens_across_devices = False
        if self.args.data_seed is None:
            self.args.data_seed = self._factory.data_seed
        super().create_accelerator_and_postprocess()
        refuse_own_parallelism(accelerator := self.accelerator)
        # This gives the model its device, precision and compilation, but no DDP wrapper.
        accelerator.prepare_model = partial(accelerator.prepare_model, evaluation_mode=True)
        # Every optimizer passes through here, whichever method of a subclass has built it.
        accelerator.prepare_optimizer = partial(self._prepare, accelerator.prepare_optimizer)

    def _prepare(self, prepare: Any, optimizer: Any, *arguments: Any, **options: Any) -> Any:
        if self._run is None:
            return prepare(optimizer, *arguments, **options)
        self._run.train_with(self._wrap(optimizer))
        given = optimizer if unwrap_accelerated(optimizer) is self.gossip else self.gossip
        return prepare(given, *arguments, **options)

    def _wrap(self, optimizer: Any, epoch: int = 0) -> DecentralizedOptimizer:
        optimizer = unwrap_accelerated(optimizer)
        if not any(optimizer is known for known in (self._base, *self._factory.owners)):
            self._factory.wrap(self.model, [optimizer], epoch)
            self._base = optimizer
        return self.gossip

    def set_initial_training_values(self, args: Any, dataloader: Any) -> Any:
        values = super().set_initial_training_values(args, dataloader)
        if self._factory.in_swarm and self._run:
            # The member joins here, since the swarm's epoch decides how many steps the run has.
            _, own, *middle, _ = values
            self.create_optimizer()
            self._wrap(self.optimizer, own if hasattr(dataloader.dataset, "__len__") else 0)
            if args.max_steps < 0 and self._factory.clock:
                steps = math.ceil(args.num_train_epochs * self._factory.clock.epoch(own))
                return math.ceil(steps / own), own, *middle, steps
        return values

    def train(self, resume_from_checkpoint: Any = None, *arguments: Any, **options: Any) -> Any:
        folder = resume_from_checkpoint
        if folder is True:
            # With no checkpoint, True is passed on, so that `Trainer` raises its own error.
            folder = get_last_checkpoint(self.args.output_dir) or True
        run = self._run = _Run(self, self._factory, folder, self._start)
        # The run acts on the flags that the default flow sets, before any of the user's callbacks.
        callbacks = self.callback_handler.callbacks
        flows = [i for i, each in enumerate(callbacks) if isinstance(each, DefaultFlowCallback)]
        callbacks.insert(flows[0] + 1 if flows else 0, run)
        try:
            result = super().train(folder, *arguments, **options)
            run.finish()
        finally:
            self._run = None
            self.remove_callback(run)
            self._start = run.close()
        return result

    def training_step(self, *arguments: Any, **options: Any) -> Any:
        loss = super().training_step(*arguments, **options)
        self._factory.report_loss(loss, getattr(self, "current_gradient_accumulation_steps", 1))
        return loss

    def log(self, logs: dict[str, float], *arguments: Any, **options: Any) -> None:
        if "loss" in logs or "train_loss" in logs:
            logs.update(self._factory.swarm_logs())
        super().log(logs, *arguments, **options)

    def evaluate(self, *arguments: Any, **options: Any) -> Any:
        if self._run:
            self._run.before_evaluation()
        return super().evaluate(*arguments, **options)

    def predict(self, *arguments: Any, **options: Any) -> Any:
        if self._run:
            self._run.before_evaluation()
        return super().predict(*arguments, **options)

    def compute_loss(self, model: Any, *arguments: Any, **options: Any) -> Any:
        # For some causal models, such as GPT-2, the Trainer's count of labels includes each row's
        # first, so it reports less than the model's own loss. A single batch needs no count.
        if not model.training and self.compute_loss_func is None and self.args.n_gpu <= 1:
            options.pop("num_items_in_batch", None)
        return super().compute_loss(model, *arguments, **options)

    def save_model(self, output_dir: str | None = None, *arguments: Any, **options: Any) -> None:
        if self._run:
            self._run.before_saving(Path(output_dir or self.args.output_dir))
        super().save_model(output_dir, *arguments, **options)


class _Run(TrainerCallback):
    """Swaps the mean in, keeps the node's files and follows the swarm during one `train()`.

    Once the mean is in the model, it stays there until the next step. So an evaluation, the
    checkpoint after it and the callbacks around them all see the same weights, and the mean is
    computed only once.
    """

    def __init__(
        self, trainer: GossipTrainer, factory: OptimizerFactory, resume_from: Any, start: int
    ) -> None:
        self._trainer, self._factory, self._resume_from = trainer, factory, resume_from
        self._start, self._end = start, start
        self._hooks = contextlib.ExitStack()
        self._mean: MeanModel | None = None  # This is set while the nodes' weights differ.
        self._mean_each_epoch = False
        self._checkpoints, self._has_saved = Path(trainer.args.output_dir), False

    def train_with(self, optimizer: DecentralizedOptimizer) -> None:
        self._discard_mean()  # `auto_find_batch_size` restarts training after an error.
        self._hooks.close()
        self._hooks.enter_context(node_files.base_state_only(optimizer))
        self._mean = MeanModel([optimizer], [optimizer])

    def before_evaluation(self) -> None:
        if self._mean:
            self._mean.swap_in()
            self._mean.average_edits()

    def before_saving(self, folder: Path) -> None:
        trainer = self._trainer
        if not self._mean:
            return
        if folder.name == f"{PREFIX_CHECKPOINT_DIR}-{trainer.state.global_step}":
            self._checkpoints = folder.parent
            if not trainer.args.save_only_model:
                with self._mean.swapped_out():
                    node_files.save(folder, trainer.gossip, start=self._start)
        with single_rank.guard(driver_of(trainer.gossip), _ADVICE):
            self._mean.swap_in()

    def finish(self) -> None:
        if self._mean:
            self._mean.average_edits()
            self._mean.commit()

    def close(self) -> int:
        """Swap the mean out, remove the hooks, and return the next run's first swarm step."""
        self._discard_mean()
        self._hooks.close()
        return min(self._end, self._factory.clock.now) if self._factory.clock else 0

    def on_train_begin(self, args: Any, state: Any, control: Any, **others: Any) -> None:
        trainer = self._trainer
        if self._resume_from:
            self._start = node_files.load(self._resume_from, trainer.gossip)
        self._end = self._start + state.max_steps
        if self._factory.joined:
            shuffling.reseed(others["train_dataloader"])
        wanted = any(is_user_defined(c, "on_epoch_end") for c in trainer.callback_handler.callbacks)
        self._mean_each_epoch = any(ranks.all_gather(driver_of(trainer.gossip), wanted))

    def on_epoch_begin(self, args: Any, state: Any, control: Any, **_others: Any) -> None:
        self._discard_mean()

    def on_step_begin(self, args: Any, state: Any, control: Any, **_others: Any) -> None:
        self._discard_mean()
        if swarm := self._factory.clock:
            clock.catch_up(self._trainer.lr_scheduler, min(swarm.now, self._end - 1) - self._start)

    def on_pre_optimizer_step(self, args: Any, state: Any, control: Any, **_others: Any) -> None:
        self._discard_mean()  # A callback may have evaluated since the step began.

    def on_step_end(self, args: Any, state: Any, control: Any, **_others: Any) -> None:
        if (swarm := self._factory.clock) and swarm.now >= self._end:
            control.should_training_stop = True
            control.should_save |= args.save_strategy == "steps"
            control.should_evaluate |= args.eval_strategy == "steps"
        self._swap_in_mean_if_due(control)

    def on_epoch_end(self, args: Any, state: Any, control: Any, **_others: Any) -> None:
        self._swap_in_mean_if_due(control, force=self._mean_each_epoch)

    def on_save(self, args: Any, state: Any, control: Any, **_others: Any) -> None:
        self._has_saved = True
        self._remove_old_checkpoints(args)

    def on_train_end(self, args: Any, state: Any, control: Any, **_others: Any) -> None:
        assert self._mean
        driver = driver_of(self._trainer.gossip)
        loaded_best = args.load_best_model_at_end and state.best_model_checkpoint is not None
        if ranks.all_gather(driver, loaded_best)[0]:
            self._mean.commit()
            self._mean = None
            # Only the first rank is sure to have the best checkpoint's file.
            ranks.copy_from_first_rank(driver, driver.models.own_tensors())
        else:
            self._mean.swap_in()
        self._remove_old_checkpoints(args)

    def _swap_in_mean_if_due(self, control: Any, force: bool = False) -> None:
        due = control.should_evaluate or control.should_save or control.should_training_stop
        if self._mean and (due or force):
            self._mean.swap_in()

    def _discard_mean(self) -> None:
        if self._mean:
            self._mean.discard()

    def _remove_old_checkpoints(self, args: Any) -> None:
        if args.save_total_limit and self._has_saved:
            checkpoints = self._checkpoints.glob(f"{PREFIX_CHECKPOINT_DIR}-*")
            node_files.remove_old_checkpoints(checkpoints, self._trainer.gossip)
