"""Tests that what works with a torch optimizer works with ours, on one process and on several."""

import copy
import inspect
import pickle
import warnings
from functools import partial

import pytest
import torch
from torch import nn, optim
from torch.distributed.algorithms.model_averaging import averagers
from torch.distributed.checkpoint import state_dict as dcp
from torch.distributed.optim import PostLocalSGDOptimizer, ZeroRedundancyOptimizer

import torch_adc
from tests.support.jobs import ALGORITHMS, build, flat, mlp, same, set_gradients, train
from tests.support.marks import soak
from tests.support.processes import launch
from torch_adc import DecentralizedOptimizer, algorithms

BASES = {}
for name, kind in vars(optim).items():
    if inspect.isclass(kind) and name not in ("Optimizer", "LBFGS", "SparseAdam"):
        BASES[name] = kind
        for flag in sorted({"foreach", "fused"} & set(inspect.signature(kind).parameters)):
            BASES[f"{name}-{flag}"] = partial(kind, **{flag: True})


def matrices():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(5, 6, bias=False), nn.Linear(6, 2, bias=False))


@pytest.mark.parametrize("name", BASES)
def test_every_base_optimizer_supplies_the_displacement(name):
    replicas, optimizer = build(3, "dgd", matrices(), BASES[name], topology="star")
    plain = torch_adc.replicate(matrices(), 3)
    base, w = BASES[name](plain.parameters()), optimizer.topology.matrix().float()
    for step in range(4):
        before = flat(plain)
        for node, model in enumerate(plain):
            set_gradients(model, node, step)
        base.step()
        for model, x in zip(plain, w @ before + flat(plain) - before, strict=True):
            nn.utils.vector_to_parameters(x.clone(), model.parameters())
    torch.testing.assert_close(train(replicas, optimizer, 4), flat(plain))


def batch(node, step):
    return torch.randn(8, 9, generator=torch.Generator().manual_seed(100 * node + step))


def backward(replicas, optimizer, step, scale=lambda loss, node: loss):
    for node, model in zip(optimizer.local_nodes, replicas, strict=True):
        scale((model(batch(node, step)) - 1).square().mean(), node).backward()


def with_groups_and_one_cycle(nodes):
    replicas = torch_adc.replicate(mlp(), nodes)
    groups = [{"params": [p for p in replicas.parameters() if p.ndim == n]} for n in (1, 2)]
    optimizer = DecentralizedOptimizer(replicas, optim.AdamW(groups), algorithm=algorithms.LEAD())
    scheduler = optim.lr_scheduler.OneCycleLR(optimizer, [0.01, 0.1], total_steps=10)
    for step in range(9):
        if step == 4:
            optimizer.load_state_dict(optimizer.state_dict())
        train(replicas, optimizer, 1)
        scheduler.step()
    assert [group["lr"] for group in optimizer._base.param_groups] == scheduler.get_last_lr()
    return flat(replicas)


def with_closure_accumulation_clipping_and_autocast(nodes):
    replicas, optimizer = build(nodes)

    def closure():
        optimizer.zero_grad(set_to_none=False)
        for part in range(2):
            with torch.autocast("cpu"):
                backward(replicas, optimizer, part)
        for replica in replicas:
            nn.utils.clip_grad_norm_(replica.parameters(), 0.1)
        return "loss"

    assert [optimizer.step(closure) for _ in range(4)] == ["loss"] * 4
    return flat(replicas)


def with_an_overflow_on_node_1(nodes, unscale=False, hide=False):
    replicas, optimizer = build(nodes)
    scaler = torch.amp.GradScaler("cpu", init_scale=1024.0)
    for step in range(6):
        optimizer.zero_grad()
        factors = [1, torch.inf if step == 2 else 1, 1]
        backward(
            replicas, optimizer, step, lambda loss, node, f=factors: scaler.scale(loss) * f[node]
        )
        if unscale:
            scaler.unscale_(optimizer)
        for parameter in replicas.parameters() if hide else ():
            parameter.grad.nan_to_num_().clamp_(-100, 100)
        scaler.step(optimizer)
        scaler.update()
    assert scaler.get_scale() == (512 if 1 in optimizer.local_nodes else 1024)
    return flat(replicas)


def with_parameters_unfrozen_and_added(nodes, preset="adc"):
    model = mlp()
    model[0].weight.requires_grad = False
    replicas = torch_adc.replicate(model, nodes)
    base = optim.SGD([p for replica in replicas for p in replica[0].parameters()], lr=0.05)
    algorithm, compressor = ALGORITHMS[preset]
    optimizer = DecentralizedOptimizer(replicas, base, algorithm=algorithm, compressor=compressor)
    train(replicas, optimizer, 3)
    same(replicas[0][0].weight, model[0].weight)
    same(replicas[0][2].weight, model[2].weight)
    replicas.requires_grad_()
    train(replicas, optimizer, 3)
    for node, replica in zip(optimizer.local_nodes, replicas, strict=True):
        replica.append(mlp(seed=node)[0])  # a new layer, which starts differently on each node
        optimizer.add_param_group({"params": replica[2:].parameters(), "lr": 0.01})
    apart = optimizer.consensus_error()
    train(replicas, optimizer, 3)
    optimizer.zero_grad()
    for _ in range(30):
        optimizer.step()
    assert optimizer.consensus_error() < apart / (5 if preset == "lattice" else 25)  # it has a grid
    return flat(replicas)


def with_a_compiled_model(nodes):
    models = [mlp() for _ in range(nodes)]
    compiled = [torch.compile(model, backend="aot_eager") for model in models]
    base = optim.SGD([p for model in models for p in model.parameters()], lr=0.05, momentum=0.9)
    optimizer = DecentralizedOptimizer(compiled, base)
    for step in range(3):
        optimizer.zero_grad()
        backward(compiled, optimizer, step)
        optimizer.step()
    assert next(iter(optimizer.state_dict()["nodes"].values()))["trained"][0] == "0.weight"
    return flat(models)


SCENARIOS = [
    with_groups_and_one_cycle,
    with_closure_accumulation_clipping_and_autocast,
    with_an_overflow_on_node_1,
    partial(with_an_overflow_on_node_1, unscale=True),
    partial(with_an_overflow_on_node_1, unscale=True, hide=True),
    with_parameters_unfrozen_and_added,
    partial(with_parameters_unfrozen_and_added, preset="lead"),
    partial(with_parameters_unfrozen_and_added, preset="lattice"),
]


def every_scenario(rank, nodes, scenarios):
    bases = [train(*build(nodes, model=matrices(), base=base), 3) for base in BASES.values()]
    return [scenario(nodes) for scenario in scenarios] + bases


@pytest.mark.slow
def test_a_compiled_model_trains():
    assert with_a_compiled_model(3).isfinite().all()


@pytest.mark.parametrize("scenarios", [SCENARIOS, soak([with_a_compiled_model])])
def test_every_scenario_ends_alike_simulated_and_across_processes(scenarios):
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        expected = every_scenario(0, 3, scenarios)
    for simulated, *ranks in zip(expected, *launch(every_scenario, 3, 1, scenarios), strict=True):
        torch.testing.assert_close(torch.cat(ranks), simulated)


def test_an_overflow_skips_one_nodes_update_and_nothing_else():
    replicas, optimizer = build(3)
    for step in range(6):
        optimizer.zero_grad()
        backward(replicas, optimizer, step)
        if step == 2:
            replicas[1].zero_grad()
        optimizer.step()
    same(with_an_overflow_on_node_1(3), flat(replicas))
    same(with_an_overflow_on_node_1(3, unscale=True), flat(replicas))
    same(with_an_overflow_on_node_1(3, unscale=True, hide=True), flat(replicas))


def lbfgs(rank):
    model, x = mlp(), batch(rank, 0)
    optimizer = DecentralizedOptimizer(model, optim.LBFGS(model.parameters(), lr=0.3, max_iter=3))

    def closure():
        optimizer.zero_grad()
        loss = (model(x) - 1).square().mean()
        loss.backward()
        return loss

    return [optimizer.step(closure).item() for _ in range(8)]


def test_lbfgs_works_with_one_node_a_process():
    assert all(losses[-1] < losses[0] / 2 for losses in launch(lbfgs, 2))


def test_hooks_fire_once():
    (_, optimizer), calls = build(2), []
    hooks = [f"{a}_{b}" for a in ("step", "state_dict", "load_state_dict") for b in ("pre", "post")]
    for hook in hooks:
        getattr(optimizer, f"register_{hook}_hook")(lambda *_, hook=hook: calls.append(hook))
    optimizer.step()
    optimizer.load_state_dict(optimizer.state_dict())
    assert calls == hooks


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda job: pickle.loads(pickle.dumps(job))])
def test_a_simulation_can_be_copied(clone):
    job = build(3)
    optim.lr_scheduler.StepLR(job[1], 5)
    train(*job, 3)
    copied = clone(job)
    same(train(*copied, 3), train(*job, 3))


@pytest.mark.slow
def test_a_compiled_step():
    replicas, optimizer = build(2)
    optimizer.step = torch.compile(optimizer.step, backend="eager")
    same(train(replicas, optimizer, 3), train(*build(2), 3))


def test_distributed_checkpoint_restores_the_base_optimizer():
    replicas, optimizer = build(2, base=optim.Adam)
    train(replicas, optimizer, 3)
    others, resumed = build(2, base=optim.Adam)
    with pytest.warns(UserWarning, match="not bit for bit"):
        dcp.set_optimizer_state_dict(
            others, resumed, dcp.get_optimizer_state_dict(replicas, optimizer)
        )
    same(resumed.state_dict()["state"], optimizer.state_dict()["state"])


def test_autograd_sees_that_gossip_changed_the_parameters():
    replicas, optimizer = build(2)
    loss = replicas[0](batch(0, 0)).sum()
    optimizer.step()
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        loss.backward()


def test_no_training_inside_averaged_or_after_close():
    replicas, optimizer = build(2)
    with optimizer:
        x = train(replicas, optimizer, 2)
        with pytest.raises(RuntimeError, match="outside averaged"), optimizer.averaged():
            optimizer.step()
    same(flat(replicas), x)
    with pytest.raises(RuntimeError, match="closed"):
        optimizer.step()


def sgd(*modules):
    return optim.SGD(nn.ModuleList(modules).parameters())


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (lambda r: (r, optim.LBFGS(r.parameters())), "LBFGS .* couple"),
        (lambda r: (r, sgd(r[0])), "in replica 0 but not in replica 1"),
        (lambda r: (r, sgd(mlp())), "in none of the models"),
        (lambda r: ([r[0], r[0]], sgd(r[0])), "share trained parameters"),
        (lambda r: ([r[0], matrices()], sgd(r[0])), "models differ"),
        (lambda r: (r.parameters(), sgd(r)), "pass the nn.Module"),
        (lambda r: (r, optim.SGD), "pass a plain torch optimizer"),
        (lambda r: (r, DecentralizedOptimizer(r, sgd(r))), "pass a plain torch optimizer"),
        (lambda r: (r.requires_grad_(False), sgd(r)), "nothing to train"),
        (lambda r: (lazy := nn.LazyLinear(2), sgd(lazy)), "no values yet"),
    ],
)
def test_what_cannot_work_is_refused(make, reason):
    arguments = make(torch_adc.replicate(mlp(), 2))
    with pytest.raises((TypeError, ValueError), match=reason):
        DecentralizedOptimizer(*arguments)


@pytest.mark.parametrize(
    "option",
    [
        {"timeout": 30},
        {"on_peer_failure": "ignore"},
        {"algorithm": algorithms.ADC},
        {"compressor": "sign"},
        {"seed": 0.5},
        {"process_group": object()},
    ],
)
def test_bad_options_are_named(option):
    with pytest.raises((TypeError, ValueError), match=next(iter(option))):
        build(2, **option)


def wrapped_in_ddp(rank):
    model = nn.parallel.DistributedDataParallel(mlp())
    with pytest.raises(ValueError, match="DistributedDataParallel"):
        DecentralizedOptimizer(model, sgd(model))
    zero = ZeroRedundancyOptimizer(model.parameters(), optim.SGD)
    with pytest.raises(ValueError, match="ZeroRedundancyOptimizer"):
        DecentralizedOptimizer(model.module, zero)

    replicas, optimizer = build(1)
    around = PostLocalSGDOptimizer(optimizer, averagers.PeriodicModelAverager(period=2))
    with pytest.raises(ValueError, match="PostLocalSGDOptimizer"):
        around.step()
    later, other = (nn.parallel.DistributedDataParallel(m) for m in (replicas[0], mlp()))
    with later.no_sync():  # neither of these sends our gradients
        backward([later], optimizer, 0)
    backward([other], optimizer, 0)
    optimizer.step()
    backward([later], optimizer, 1)
    with pytest.raises(RuntimeError, match="wrapped in DistributedDataParallel"):
        optimizer.step()


def test_ddp_and_zero_are_refused_whenever_they_are_added():
    launch(wrapped_in_ddp, 2)


@pytest.mark.slow
def test_a_base_optimizer_with_a_rate_and_methods_of_its_own(tmp_path):
    from transformers.optimization import Adafactor, AdafactorSchedule

    for preset in "lattice", "lead":
        replicas, optimizer = build(3, preset, base=Adafactor)
        scheduler, start = AdafactorSchedule(optimizer), flat(replicas)
        optimizer.param_groups[0]["lr"] = None
        with torch_adc.TensorBoardMonitor(optimizer, tmp_path, every=50):
            assert train(replicas, optimizer, 100).mean(0).norm() < start[0].norm()
        assert 0 < scheduler.get_lr()[0] < 0.01  # it calls the optimizer's _get_lr
    assert not hasattr(optimizer, "eval")
    optimizer._base.second_step = optimizer._base.step
    with pytest.raises(AttributeError, match="without any gossip"):
        optimizer.second_step()


def read_on_one_rank(rank):
    replicas, optimizer = build(1, "lead")
    if rank == 0:
        assert dcp.get_optimizer_state_dict(replicas, optimizer)["state"]
        assert (optimizer.stats().step, optimizer.stats().bytes_sent) == (0, 0)
    return train(replicas, optimizer, 3)


def test_distributed_checkpoint_takes_no_step_on_a_fresh_optimizer():
    same(torch.cat(launch(read_on_one_rank, 2)), train(*build(2, "lead"), 3))
