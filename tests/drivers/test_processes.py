"""Tests training on real processes over gloo."""

import gc
import resource
import threading
import time
from unittest import mock

import networkx
import pytest
import torch
import torch.distributed as dist

import torch_adc
from tests.support.internals import estimates_by_node
from tests.support.jobs import ALGORITHMS, Point, build, flat, mlp, same, train
from tests.support.marks import soak
from tests.support.processes import launch
from torch_adc import PeerError, algorithms, compressors
from torch_adc.drivers.lockstep.dispatcher import Kind
from torch_adc.wire import messages


def every_algorithm(rank, counts, topology):
    results = {}
    for preset in ALGORITHMS:
        first = sum(counts[:rank])
        replicas, optimizer = build(
            counts[rank], preset, mlp(seed=first), topology=topology, seed=3
        )
        with optimizer:
            results[preset] = train(replicas, optimizer, 12), optimizer.stats()
    return results


@pytest.mark.parametrize(
    ("counts", "topology"),
    [
        ([1, 1], "ring"),
        ([1, 3, 2], "exponential"),
        soak([1, 1, 1, 1], "ring"),
        soak([2, 2], "ring"),
    ],
)
def test_processes_and_simulation_give_the_same_bits_and_bytes(counts, topology):
    ranks = launch(every_algorithm, len(counts), counts, topology)
    for preset, (x, stats) in every_algorithm(0, [sum(counts)], topology).items():
        same(torch.cat([results[preset][0] for results in ranks]), x)
        parts = [results[preset][1] for results in ranks]
        assert sum(part.bytes_sent for part in parts) == stats.bytes_sent
        assert sum(part.bytes_uncompressed for part in parts) == stats.bytes_uncompressed
        assert max(part.max_transmitted for part in parts) == stats.max_transmitted


def own_starts(rank, nodes):
    models = [mlp(seed=rank + node) for node in range(nodes)]
    base = torch.optim.SGD([p for model in models for p in model.parameters()], lr=0.05)
    graph = networkx.path_graph(3)
    with torch_adc.DecentralizedOptimizer(
        models, base, topology=graph, sync_init=False
    ) as optimizer:
        start, x, error = flat(models), train(models, optimizer, 4), optimizer.consensus_error()
        with optimizer.averaged():
            mean = flat(models)
        same(flat(models), x)
        return start, train(models, optimizer, 3), mean, error, x


def test_own_starts_mean_and_consensus_error():
    start, end, mean, error, x = own_starts(0, 3)
    same(start, flat([mlp(seed=node) for node in range(3)]))
    torch.testing.assert_close(mean, x.mean(0).expand_as(x))
    assert error == pytest.approx(float((x - x.mean(0)).norm()))
    ranks = launch(own_starts, 3, 1)
    same(torch.cat([result[1] for result in ranks]), end)
    for result in ranks:
        same(result[2], ranks[0][2])
        torch.testing.assert_close(result[2], mean[:1])
        assert result[3] == pytest.approx(error)


def count_at_gloo(rank):
    sizes, send = [], dist.ProcessGroupGloo.send

    def spy(group, tensors, *arguments):
        sizes.append(tensors[0].nbytes)
        return send(group, tensors, *arguments)

    replicas, optimizer = build(1)
    collectives = dist.group.WORLD._get_sequence_number_for_group()
    with optimizer, mock.patch.object(dist.ProcessGroupGloo, "send", spy):
        train(replicas, optimizer, 20)
        assert dist.group.WORLD._get_sequence_number_for_group() == collectives
        result = list(sizes), optimizer.stats()
        dist.barrier()  # a rank that leaves makes its neighbours answer
        return result


def test_a_step_is_one_send_to_each_neighbour_and_no_collective():
    for sizes, stats in launch(count_at_gloo, 4):
        assert len(sizes) == 20 * 2
        assert sum(sizes) == stats.bytes_sent + stats.control_bytes
        assert stats.control_bytes == 5 * len(sizes)


def overlap(rank):
    replicas, optimizer = build(1, "dgd", Point(500_000))  # many frames a message
    with optimizer:
        if rank == 0:  # returns although rank 1 has not begun
            train(replicas, optimizer, 1)
            optimizer.state_dict()
        dist.barrier()
        if rank == 1:  # arrives although rank 0 is elsewhere and this rank has not asked
            while not optimizer._driver.peers._dispatcher.inboxes[0].count(Kind.GOSSIP):
                time.sleep(0.01)
        dist.barrier()
        return train(replicas, optimizer, 2 + rank)


def test_messages_travel_between_steps():
    same(torch.cat(launch(overlap, 2)), train(*build(2, "dgd", Point(500_000)), 3))


def disagree(rank):
    odd = rank == 2
    frozen = mlp()
    frozen[0].bias.requires_grad = not odd
    cases = {
        r"model parameter x is float64\[2\] on rank 0 but float64\[3\] on rank 2": {
            "model": Point(2 + odd)
        },
        r"trained parameter 0\.bias": {"model": frozen},
        "topology is .*links=3.* on rank 0 but .*links=2": {"topology": "star" if odd else "ring"},
        r"algorithm is ADC\(gamma=1.0\) .* ADC\(gamma=0.9\)": {
            "algorithm": algorithms.ADC(1 - odd / 10)
        },
        r"compressor is .*step=1.0.*step=2.0": {"compressor": compressors.RandomRounding(1 + odd)},
        "has 7 nodes but there are 3": {"topology": networkx.path_graph(7 if odd else 3)},
        "seed=-1": {"seed": -odd},
    }
    for text, options in cases.items():
        with pytest.raises(ValueError, match=text):
            build(1, **options)
    with (
        mock.patch.object(messages, "VERSION", 1 + odd),
        pytest.raises(ValueError, match="wire version is 1 on rank 0 but 2 on rank 2"),
    ):
        build(1)
    return train(*build(1), 2)


def test_ranks_that_disagree_all_learn_the_difference_and_can_try_again():
    same(torch.cat(launch(disagree, 3)), train(*build(3), 2))


def lone_collective(rank):
    replicas, optimizer = build(1)
    train(replicas, optimizer, 2)
    with pytest.raises(PeerError, match=r"is training while node 0 .* collective"):
        train(replicas, optimizer, 5) if rank else optimizer.consensus_error()


def test_a_collective_on_one_rank_is_an_error_and_no_hang():
    launch(lone_collective, 3)


def groups_and_optimizers(rank):
    halves = [dist.new_group([0, 2]), dist.new_group([1, 3])]
    jobs = [build(1, process_group=halves[rank % 2]), build(1, "choco-sign")]
    for _ in range(5):
        results = [train(*job, 1) for job in jobs]
    return results


def test_subgroups_and_two_optimizers_in_one_job():
    ranks = launch(groups_and_optimizers, 4)
    for half in 0, 1:
        same(torch.cat([result[0] for result in ranks[half::2]]), train(*build(2), 5))
    same(torch.cat([result[1] for result in ranks]), train(*build(4, "choco-sign"), 5))


def start_up_traffic(rank):
    sent = []
    for seed in 0, rank:
        model = torch.nn.Sequential(mlp(seed=seed), Point(50_000))
        model[1].x.data.copy_(torch.rand(50_000, generator=torch.Generator().manual_seed(seed)))
        with build(1, model=model)[1] as optimizer:
            sent.append((optimizer.stats().startup_bytes, optimizer.stats().bytes_sent))
    return sent


def test_start_up_is_counted_apart_and_identical_models_are_not_sent():
    (identical, different), _ = launch(start_up_traffic, 2)
    assert identical[0] < 5000 and 400_000 < different[0] < 410_000
    assert identical[1] == different[1] == 0


def long_run(rank, steps):
    replicas, optimizer = build(1, model=Point(64))
    replicas[0].x.grad, peaks = torch.zeros(64).double(), []
    for step in range(steps):
        replicas[0].x.grad.normal_().add_(replicas[0].x.detach())
        optimizer.step()
        if step in (steps // 4, steps - 1):
            peaks.append(
                (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, len(gc.get_objects()))
            )
    return peaks, estimates_by_node(optimizer)


@pytest.mark.timeout(480)
@pytest.mark.parametrize("steps", [800, soak(20_000)])
def test_many_steps_keep_memory_flat_and_estimates_identical(steps):
    ranks = launch(long_run, 4, steps, timeout=450)
    for ((early, few), (late, many)), held in ranks:
        assert late < 1.01 * early and many < few + 500
        assert len(held) == 3
        for node, estimate in held.items():
            same(estimate, ranks[node][1][node])


def forgotten(rank, in_a_thread):
    jobs = [build(1)]
    train(*jobs[0], 3)
    if in_a_thread:
        threading.Thread(target=jobs.clear).start()
    else:
        jobs.clear()
    while any(thread.name.startswith("torch_adc") for thread in threading.enumerate()):
        time.sleep(0.01)
    return threading.active_count()


@pytest.mark.parametrize("in_a_thread", [False, True])
def test_an_optimizer_that_is_dropped_unclosed_leaves_no_threads(in_a_thread):
    assert max(launch(forgotten, 2, in_a_thread, timeout=30)) <= 2
