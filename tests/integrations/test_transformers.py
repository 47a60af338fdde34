"""Tests `GossipTrainer` on two real processes."""

import time

import pytest
import torch

from tests.support.jobs import flat, same
from tests.support.marks import soak
from tests.support.processes import launch
from tests.support.trainers import as_members, as_under_torchrun, await_the_other, collectives_of
from torch_adc.algorithms import LowRankADC, SharedADC

pytestmark = pytest.mark.preload(
    "peft", "torch_adc.integrations.transformers", "transformers.models.gpt2.modeling_gpt2"
)

ALGORITHM = LowRankADC(10)
STEPS, VOCABULARY = 24, 32
COUNTING = [
    {"input_ids": (ids := (torch.arange(12) + n) % VOCABULARY), "labels": ids} for n in range(96)
]


def language_model():
    from transformers import GPT2Config, GPT2LMHeadModel

    torch.manual_seed(0)
    sizes = {"vocab_size": VOCABULARY, "n_embd": 32, "n_layer": 1, "n_head": 2, "n_positions": 12}
    return GPT2LMHeadModel(GPT2Config(bos_token_id=0, eos_token_id=0, **sizes))


def trainer(output, model=None, steps=STEPS, **options):
    from transformers import TrainingArguments

    from torch_adc.integrations import GossipTrainer

    arguments = TrainingArguments(
        output,
        max_steps=steps,
        learning_rate=0.02,
        per_device_train_batch_size=4,
        gradient_accumulation_steps=2,
        max_grad_norm=1.0,
        bf16=True,
        use_cpu=True,
        eval_strategy="steps",
        eval_steps=8,
        save_steps=8,
        disable_tqdm=True,
    )
    data = {"train_dataset": COUNTING, "eval_dataset": COUNTING[:16]}
    return GossipTrainer(
        model or language_model(), arguments, algorithm=ALGORITHM, **data, **options
    )


def under_torchrun(rank, folder, algorithm):
    global ALGORITHM
    ALGORITHM = algorithm
    from transformers import GPT2LMHeadModel

    as_under_torchrun(rank, folder)
    short, longer = (collectives_of(trainer("short", steps=n).train)[1] for n in (2, 4))
    assert max(short["all_reduce"]) == 7
    assert list(map(len, short.values())) == list(map(len, longer.values()))  # a step has none
    (first := trainer("first")).train()
    assert first.gossip.stats().step == STEPS and first.gossip.stats().compression_ratio > 5
    if rank == 0:
        first.save_model("final")
    first.accelerator.wait_for_everyone()
    for saved in "final", f"first/checkpoint-{STEPS}":
        same(flat([GPT2LMHeadModel.from_pretrained(saved)]), flat([first.model]))
    during = [line["eval_loss"] for line in first.state.log_history if "eval_loss" in line]
    assert first.evaluate()["eval_loss"] == during[-1]

    resumed = trainer("second")
    resumed.train("first/checkpoint-8")
    same(flat([resumed.model]), flat([first.model]))

    first.accelerator.wait_for_everyone()
    (folder / f"first/checkpoint-16/torch_adc-node-{rank}.pt").unlink()
    first.accelerator.wait_for_everyone()
    with pytest.warns(UserWarning, match="no state of any node"):
        (warm := trainer("third")).train("first/checkpoint-16")
    assert warm.evaluate()["eval_loss"] < during[1]
    return during[-1], flat([first.model])


@pytest.mark.parametrize("algorithm", [SharedADC(10), soak(ALGORITHM)], ids=repr)
def test_it_trains_evaluates_saves_and_resumes_without_an_all_reduce(algorithm, tmp_path):
    (loss, ours), (_, theirs) = launch(under_torchrun, 2, tmp_path, algorithm)
    same(ours, theirs)
    assert loss < 1


def with_lora(rank, folder):
    import peft

    as_under_torchrun(rank, folder)

    def adapted():
        model = language_model()
        torch.manual_seed(rank)
        settings = peft.LoraConfig(task_type="CAUSAL_LM", r=4, fan_in_fan_out=True)
        return peft.get_peft_model(model, settings)

    first = trainer("first", adapted())
    before = first.evaluate()["eval_loss"]
    first.train()
    adapters, everything = (4 * count for count in first.model.get_nb_trainable_parameters())
    stats = first.gossip.stats()
    assert stats.bytes_uncompressed == STEPS * adapters
    assert stats.startup_bytes + stats.control_bytes < everything
    assert (folder / f"first/checkpoint-8/torch_adc-node-{rank}.pt").stat().st_size < everything
    first.accelerator.wait_for_everyone()
    (resumed := trainer("second", adapted())).train("first/checkpoint-16")
    same(flat([resumed.model]), flat([first.model]))
    return first.evaluate()["eval_loss"] / before


def test_under_lora_only_the_adapters_travel(tmp_path):
    assert max(launch(with_lora, 2, tmp_path)) < 0.99


def in_a_swarm(rank, folder, algorithm):
    global ALGORITHM
    ALGORITHM = algorithm
    from transformers import TrainerCallback

    swarm = as_members(rank, folder)

    class Pace(TrainerCallback):
        def on_train_begin(self, *_, **__):
            await_the_other(swarm)

        def on_step_begin(self, *_, **__):
            time.sleep(0.15 if rank else 0.03)

    member = trainer("out", steps=48, swarm=swarm, callbacks=[Pace()])
    with swarm:
        member.train()
    assert member.gossip.stats().bytes_sent and member.lr_scheduler.last_epoch > 40
    steps, weights = member.state.global_step, flat([member.model])

    alone = type(swarm)("127.0.0.1:0", key="a key for the restart")
    with alone:
        (restarted := trainer("out", steps=52, swarm=alone)).train(True)
    assert restarted.gossip.stats().swarm_step == 52
    return steps, member.args.data_seed, weights, restarted.evaluate()["eval_loss"]


@pytest.mark.parametrize("algorithm", [SharedADC(4), soak(ALGORITHM)], ids=repr)
def test_members_of_a_swarm_finish_together_and_restart_alone(algorithm, tmp_path):
    steps, seeds, weights, losses = zip(*launch(in_a_swarm, 2, tmp_path, algorithm), strict=True)
    assert steps[1] < steps[0] and seeds[0] != seeds[1] and max(losses) < 1
    same(*weights)
