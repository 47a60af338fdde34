"""Tests `GossipTrainer` with subclasses, callbacks, best models, reruns and separate disks."""

import time
from pathlib import Path

import pytest
import torch

from tests.integrations.test_transformers import COUNTING, language_model
from tests.support.jobs import flat, same
from tests.support.processes import launch
from tests.support.trainers import (
    as_members,
    as_under_torchrun,
    await_the_other,
    lone_swarm,
    meet,
    of_both_ranks,
    on_a_disk_of_its_own,
)
from torch_adc.algorithms import LowRankADC

pytestmark = pytest.mark.preload(
    "peft", "torch_adc.integrations.transformers", "transformers.models.gpt2.modeling_gpt2"
)

EVERY_FOURTH = {
    "eval_strategy": "steps",
    "eval_steps": 4,
    "save_strategy": "steps",
    "save_steps": 4,
}
WORST_WINS = {"load_best_model_at_end": True, "greater_is_better": True} | EVERY_FOURTH


def trainer(output, model=None, kind=None, options=None, **arguments):
    from transformers import TrainingArguments

    from torch_adc.integrations import GossipTrainer

    usual = {"max_steps": 12, "learning_rate": 0.01, "per_device_train_batch_size": 4}
    usual |= {"save_strategy": "no", "use_cpu": True, "disable_tqdm": True}
    given = {"train_dataset": COUNTING, "eval_dataset": COUNTING[:8], "algorithm": LowRankADC(10)}
    return (kind or GossipTrainer)(
        model or language_model(),
        TrainingArguments(output, **usual | arguments),
        **given | (options or {}),
    )


def callback(**hooks):
    """Return a callback that calls each hook with the trainer's keyword arguments and `state`."""
    from transformers import TrainerCallback

    def method(hook):
        return lambda _self, _args, state, _control, **others: hook(state=state, **others) and None

    return type("Hooks", (TrainerCallback,), {k: method(v) for k, v in hooks.items()})()


def saved(folder):
    from transformers import GPT2LMHeadModel

    return flat([GPT2LMHeadModel.from_pretrained(folder)])


def check_callbacks_see_the_mean(rank):
    seen = {}

    def note(name):
        return lambda state, model, **_: seen.update({(name, state.global_step): flat([model])})

    def export(state, **_):
        if rank == 0:
            run.save_model(f"export-{state.global_step}")

    names = "on_evaluate", "on_save", "on_epoch_end", "on_train_end"
    hooks = [callback(**{name: note(name) for name in names}), callback(on_save=export)]
    options = {"callbacks": hooks, "train_dataset": COUNTING[:48]}
    (run := trainer("hooks", options=options, **EVERY_FOURTH)).train()
    same(*of_both_ranks(seen))
    assert ("on_epoch_end", 6) in seen
    same(seen["on_train_end", 12], flat([run.model]))
    for weights in seen["on_save", 8], saved("hooks/checkpoint-8"), saved("export-8"):
        same(weights, seen["on_evaluate", 8])
    assert not list(Path("export-8").glob("torch_adc*"))


def check_optimizers_of_the_users_own():
    from torch_adc.integrations import GossipTrainer

    class WithSGD(GossipTrainer):
        def create_optimizer(self, *_):
            self.optimizer = torch.optim.SGD(self.model.parameters(), lr=0.1)

    model = language_model()
    given = {"optimizers": (torch.optim.Adam(model.parameters(), 0.01), None)}
    for run in trainer("out", kind=WithSGD), trainer("out", model, options=given):
        losses = [run.evaluate()["eval_loss"]]
        for _ in range(2):
            assert run.train().global_step == 12 and run.gossip.stats().bytes_sent
            same(*of_both_ranks(flat([run.model])))
            losses.append(run.evaluate()["eval_loss"])
        assert losses[2] < losses[1] < losses[0]


def check_schedule_free_weights():
    free = {"optim": "schedule_free_adamw", "lr_scheduler_type": "constant"}
    arguments = free | EVERY_FOURTH | {"eval_steps": 8, "max_steps": 14}
    evaluated = []
    note = callback(on_prediction_step=lambda model, **_: evaluated.append(flat([model])))
    (run := trainer("free", options={"callbacks": [note]}, **arguments)).train()
    same(*of_both_ranks(evaluated))
    same(saved("free/checkpoint-8"), evaluated[0])
    own_loss = run.model.eval()(**torch.utils.data.default_collate(COUNTING[:8])).loss.item()
    assert run.evaluate()["eval_loss"] == pytest.approx(own_loss, abs=1e-5)
    for weights in saved("free/checkpoint-14"), flat([run.model]), evaluated[2]:
        same(weights, evaluated[1])
    (resumed := trainer("again", **arguments)).train("free/checkpoint-4")
    same(flat([resumed.model]), flat([run.model]))


def check_best_adapter_and_limit_on_separate_disks():
    import peft

    evaluated = []
    note = callback(on_evaluate=lambda model, **_: evaluated.append(flat([model])))
    model = peft.get_peft_model(
        language_model(), peft.LoraConfig(task_type="CAUSAL_LM", r=4, fan_in_fan_out=True)
    )
    arguments = WORST_WINS | {"max_steps": 16, "save_total_limit": 2, "save_only_model": False}
    trainer("best", model, options={"callbacks": [note]}, **arguments).train()
    same(flat([model]), evaluated[0])
    assert {path.name for path in Path("best").iterdir()} == {"checkpoint-4", "checkpoint-16"}


def under_torchrun(rank, folder):
    as_under_torchrun(rank, folder)
    check_callbacks_see_the_mean(rank)
    check_optimizers_of_the_users_own()
    check_schedule_free_weights()
    on_a_disk_of_its_own(rank, folder)
    check_best_adapter_and_limit_on_separate_disks()


def test_what_is_evaluated_is_what_is_saved_exported_and_left_in_the_model(tmp_path):
    launch(under_torchrun, 2, tmp_path, timeout=230)


def check_a_second_run_of_a_lone_member():
    rates = []
    note = callback(on_pre_optimizer_step=lambda optimizer, **_: rates.append(rate_of(optimizer)))

    def rate_of(optimizer):
        return optimizer.param_groups[0]["lr"]

    with lone_swarm() as swarm:
        run = trainer("twice", options={"swarm": swarm, "callbacks": [note]}, **EVERY_FOURTH)
        run.train()
        run.optimizer = None
        assert run.train().global_step == 12 and rates[:12] == rates[12:]
        run.model, run.optimizer = language_model(), None
        with pytest.raises(ValueError, match="already trains another model"):
            run.train()
    with lone_swarm() as swarm:
        run = trainer("again", options={"swarm": swarm, "callbacks": [note]})
        assert run.train("twice/checkpoint-4").global_step == 12 and rates[24:] == rates[4:12]


def in_a_swarm(rank, folder):
    swarm, drawn, evaluated = as_members(rank, folder), [], []

    def collate(rows):
        drawn.extend(int(row["input_ids"][0]) for row in rows)
        return torch.utils.data.default_collate(rows)

    hooks = callback(
        on_train_begin=lambda **_: await_the_other(swarm),
        on_step_begin=lambda **_: time.sleep(0.03),
        on_evaluate=lambda model, **_: evaluated.append(flat([model])),
    )
    member = trainer(
        "out",
        options={"swarm": swarm, "callbacks": [hooks], "data_collator": collate},
        max_steps=-1,
        num_train_epochs=2,
        per_device_train_batch_size=24 if rank else 8,
        data_seed=1,
    )
    with swarm:
        member.train()
        ends = member.state.max_steps, flat([member.model])
        meet(folder, "first", rank)
        for name, value in (
            WORST_WINS | {"metric_for_best_model": "loss", "eval_steps": 1}
        ).items():
            setattr(member.args, name, value)
        member.args.save_steps, member.args.save_total_limit = 1, 2
        member.train()
        assert member.gossip.stats().swarm_step >= 48
        same(flat([member.model]), evaluated[member.state.best_global_step - 1])
        meet(folder, "second", rank)
    if rank == 0:
        check_a_second_run_of_a_lone_member()
    return drawn[:24], *ends


def test_members_share_the_founders_epoch_and_can_train_again(tmp_path):
    drawn, steps, weights = zip(*launch(in_a_swarm, 2, tmp_path, timeout=230), strict=True)
    assert drawn[0] != drawn[1] and steps == (24, 24)
    same(*weights)
