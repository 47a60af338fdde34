"""Hugging Face's `Trainer`."""

import contextlib
import math
from functools import partial
from pathlib import Path
from typing import Any

from transformers import DefaultFlowCallback, Trainer, TrainerCallback
from transformers.trainer_utils import PREFIX_CHECKPOINT_DIR, get_last_checkpoint

from ..optimizer import DecentralizedOptimizer, driver_of
from . import alone, clock, nodes, ranks, shuffling
from .accelerate import bare, refuse_own_parallelism
from .hooks import is_users_own
from .mean import MeanModel
from .settings import Settings, built

_ADVICE = (
    "between two steps, save_model() needs the weights of every rank: call it on every rank, or in "
    "on_evaluate, on_save, on_epoch_end or on_train_end"
)


class GossipTrainer(Trainer):
    """A `transformers.Trainer` that gossips in place of all-reduce.

    It also takes the keyword arguments of `DecentralizedOptimizer`, such as `algorithm` and
    `swarm`. Evaluation and checkpoints during training are of the mean of all nodes, and `train()`
    leaves that mean in the model, or the best checkpoint if it is asked to. For a subclass such as
    `Seq2SeqTrainer`, inherit from this and then from that.
    """

    optimizer: Any

    def __init__(self, *arguments: Any, **options: Any) -> None:
        self._settings = Settings(options)
        self._base: Any = None
        self._run: _Run | None = None
        self._start = 0  # of the next run, on a swarm's clock
        super().__init__(*arguments, **options)

    @property
    def gossip(self) -> DecentralizedOptimizer:
        """The optimizer itself, for `stats()` and the like, once training has begun."""
        return built(self._settings.owners, "call train() first")

    def create_accelerator_and_postprocess(self) -> None:
        # Counting tokens over all ranks would make every step wait for the farthest.
        self.args.average_tokens_across_devices = False
        if self.args.data_seed is None:
            self.args.data_seed = self._settings.data_seed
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
        given = optimizer if bare(optimizer) is self.gossip else self.gossip
        return prepare(given, *arguments, **options)

    def _wrap(self, optimizer: Any, epoch: int = 0) -> DecentralizedOptimizer:
        optimizer = bare(optimizer)
        if not any(optimizer is known for known in (self._base, *self._settings.owners)):
            self._settings.wrap(self.model, [optimizer], epoch)
            self._base = optimizer
        return self.gossip

    def set_initial_training_values(self, args: Any, dataloader: Any) -> Any:
        values = super().set_initial_training_values(args, dataloader)
        if self._settings.in_swarm and self._run:
            # The member enters here, as the length of a run by epochs is the swarm's to say.
            _, own, *middle, _ = values
            self.create_optimizer()
            self._wrap(self.optimizer, own if hasattr(dataloader.dataset, "__len__") else 0)
            if args.max_steps < 0 and self._settings.clock:
                steps = math.ceil(args.num_train_epochs * self._settings.clock.epoch(own))
                return math.ceil(steps / own), own, *middle, steps
        return values

    def train(self, resume_from_checkpoint: Any = None, *arguments: Any, **options: Any) -> Any:
        folder = resume_from_checkpoint
        if folder is True:
            folder = get_last_checkpoint(self.args.output_dir) or True  # which the base refuses
        run = self._run = _Run(self, self._settings, folder, self._start)
        # It acts on the flags that the default flow sets, before any callback of the user's does.
        callbacks = self.callback_handler.callbacks
        flows = [at for at, each in enumerate(callbacks) if isinstance(each, DefaultFlowCallback)]
        callbacks.insert(flows[0] + 1 if flows else 0, run)
        try:
            result = super().train(folder, *arguments, **options)
            run.finish()
        finally:
            self._run = None
            self.remove_callback(run)
            self._start = run.close()
        return result

    def evaluate(self, *arguments: Any, **options: Any) -> Any:
        if self._run:
            self._run.before_evaluation()
        return super().evaluate(*arguments, **options)

    def predict(self, *arguments: Any, **options: Any) -> Any:
        if self._run:
            self._run.before_evaluation()
        return super().predict(*arguments, **options)

    def compute_loss(self, model: Any, *arguments: Any, **options: Any) -> Any:
        # The Trainer's count of labels includes each row's first for some causal models, such as
        # GPT-2, and the loss that it reports is then below the model's own. One batch needs none.
        if not model.training and self.compute_loss_func is None and self.args.n_gpu <= 1:
            options.pop("num_items_in_batch", None)
        return super().compute_loss(model, *arguments, **options)

    def save_model(self, output_dir: str | None = None, *arguments: Any, **options: Any) -> None:
        if self._run:
            self._run.before_saving(Path(output_dir or self.args.output_dir))
        super().save_model(output_dir, *arguments, **options)


class _Run(TrainerCallback):
    """One call of `train()`: shows the mean, keeps the node's files and follows a swarm's clock.

    Once the mean is in the model it stays until the next step. So an evaluation, the checkpoint
    after it and the callbacks around them all see the same weights, and pay for one mean.
    """

    def __init__(
        self, trainer: GossipTrainer, settings: Settings, resume_from: Any, start: int
    ) -> None:
        self._trainer, self._settings, self._resume_from = trainer, settings, resume_from
        self._start, self._end = start, start
        self._hooks = contextlib.ExitStack()
        self._mean: MeanModel | None = None  # while nodes have weights of their own
        self._mean_each_epoch = False
        self._checkpoints, self._has_saved = Path(trainer.args.output_dir), False

    def train_with(self, optimizer: DecentralizedOptimizer) -> None:
        self._drop_mean()  # `auto_find_batch_size` starts again after an error
        self._hooks.close()
        self._hooks.enter_context(nodes.base_state_only(optimizer))
        self._mean = MeanModel([optimizer], [optimizer])

    def before_evaluation(self) -> None:
        if self._mean:
            self._mean.show()
            self._mean.even_out_edits()

    def before_saving(self, folder: Path) -> None:
        trainer = self._trainer
        if not self._mean:
            return
        if folder.name == f"{PREFIX_CHECKPOINT_DIR}-{trainer.state.global_step}":
            self._checkpoints = folder.parent
            if not trainer.args.save_only_model:
                with self._mean.hidden():
                    nodes.save(folder, trainer.gossip, start=self._start)
        with alone.refused(driver_of(trainer.gossip), _ADVICE):
            self._mean.show()

    def finish(self) -> None:
        if self._mean:
            self._mean.even_out_edits()
            self._mean.forget()

    def close(self) -> int:
        """Return the step on a swarm's clock at which the next run begins."""
        self._drop_mean()
        self._hooks.close()
        return min(self._end, self._settings.clock.now) if self._settings.clock else 0

    def on_train_begin(self, args: Any, state: Any, control: Any, **others: Any) -> None:
        trainer = self._trainer
        if self._resume_from:
            self._start = nodes.load(self._resume_from, trainer.gossip)
        self._end = self._start + state.max_steps
        if self._settings.joined:
            shuffling.reseed(others["train_dataloader"])
        wanted = any(is_users_own(c, "on_epoch_end") for c in trainer.callback_handler.callbacks)
        self._mean_each_epoch = any(ranks.gathered(driver_of(trainer.gossip), wanted))

    def on_epoch_begin(self, args: Any, state: Any, control: Any, **_others: Any) -> None:
        self._drop_mean()

    def on_step_begin(self, args: Any, state: Any, control: Any, **_others: Any) -> None:
        self._drop_mean()
        if swarm := self._settings.clock:
            clock.catch_up(self._trainer.lr_scheduler, min(swarm.now, self._end - 1) - self._start)

    def on_pre_optimizer_step(self, args: Any, state: Any, control: Any, **_others: Any) -> None:
        self._drop_mean()  # a callback may have evaluated since the step began

    def on_step_end(self, args: Any, state: Any, control: Any, **_others: Any) -> None:
        if (swarm := self._settings.clock) and swarm.now >= self._end:
            control.should_training_stop = True
            control.should_save |= args.save_strategy == "steps"
            control.should_evaluate |= args.eval_strategy == "steps"
        self._show_mean_if_due(control)

    def on_epoch_end(self, args: Any, state: Any, control: Any, **_others: Any) -> None:
        self._show_mean_if_due(control, anyway=self._mean_each_epoch)

    def on_save(self, args: Any, state: Any, control: Any, **_others: Any) -> None:
        self._has_saved = True
        self._remove_old_checkpoints(args)

    def on_train_end(self, args: Any, state: Any, control: Any, **_others: Any) -> None:
        assert self._mean
        driver = driver_of(self._trainer.gossip)
        loaded_best = args.load_best_model_at_end and state.best_model_checkpoint is not None
        if ranks.gathered(driver, loaded_best)[0]:
            self._mean.forget()
            self._mean = None
            ranks.copy_from_first_rank(
                driver, driver.models.own_tensors()
            )  # which alone has the file
        else:
            self._mean.show()
        self._remove_old_checkpoints(args)

    def _show_mean_if_due(self, control: Any, anyway: bool = False) -> None:
        due = control.should_evaluate or control.should_save or control.should_training_stop
        if self._mean and (due or anyway):
            self._mean.show()

    def _drop_mean(self) -> None:
        if self._mean:
            self._mean.drop()

    def _remove_old_checkpoints(self, args: Any) -> None:
        if args.save_total_limit and self._has_saved:
            checkpoints = self._checkpoints.glob(f"{PREFIX_CHECKPOINT_DIR}-*")
            nodes.remove_as_on_first_rank(checkpoints, self._trainer.gossip)
