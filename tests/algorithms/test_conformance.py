"""Checks what every algorithm must do. A new algorithm joins with a row in `ALGORITHMS`."""

import warnings
from functools import partial

import networkx
import pytest
import torch

import torch_adc
from tests.support import dense
from tests.support.internals import estimates, state_of
from tests.support.jobs import (
    ALGORITHMS,
    SHARED,
    Point,
    build,
    flat,
    mlp,
    same,
    set_gradients,
    train,
)
from torch_adc import algorithms, compressors
from torch_adc.kernels import runtime

PAIRWISE = [
    name for name, row in ALGORITHMS.items() if isinstance(row[0], algorithms.LinkAlgorithm)
]
every_algorithm = pytest.mark.parametrize("name", ALGORITHMS)
every_broadcast_algorithm = pytest.mark.parametrize(
    "name", [it for it in ALGORITHMS if it not in PAIRWISE + SHARED]
)


@every_broadcast_algorithm
@pytest.mark.parametrize("common_start", [True, False])
def test_every_step_equals_the_dense_reference(name, common_start):
    algorithm, compressor = ALGORITHMS[name]
    compressor = compressor or algorithm.default_compressor()
    models = torch_adc.Replicas(mlp(torch.float64, seed) for seed in range(5))
    optimizer = torch_adc.DecentralizedOptimizer(
        models,
        torch.optim.SGD(models.parameters(), lr=0.05),
        topology="complete" if name == "sparseloco" else networkx.lollipop_graph(3, 2),
        algorithm=algorithm,
        compressor=compressor,
        seed=7,
        sync_init=common_start,
    )
    start = flat([mlp(torch.float64, 0 if common_start else seed) for seed in range(5)])
    targets = torch.randn_like(start)
    function = "adc_by_default" if name == "adc" else type(algorithm).__name__.lower()
    reference = getattr(dense, function)(
        optimizer if name in ("adc", "lattice") else algorithm,
        start,
        optimizer.topology.matrix(),
        lambda x: -0.05 * (x - targets),
        dense.compress(compressor, 7),
        compressor.relative_variance(start.shape[1]),
        0.05,
    )
    for _ in range(30):
        optimizer.zero_grad()
        for model, target in zip(models, targets, strict=True):
            x = torch.nn.utils.parameters_to_vector(model.parameters())
            ((x - target).square().sum() / 2).backward()
        optimizer.step()
        torch.testing.assert_close(flat(models), next(reference), rtol=0, atol=1e-10)


def test_adc_without_compression_is_dgd():
    adc = train(*build(4, model=mlp(torch.float64), compressor=compressors.Identity()), 50)
    dgd = train(*build(4, "dgd", mlp(torch.float64)), 50)
    torch.testing.assert_close(adc, dgd, rtol=0, atol=1e-13)


@every_algorithm
def test_one_node_is_the_base_optimizer(name):
    replicas, optimizer = build(1, name, base=torch.optim.AdamW)
    model = mlp()
    base = torch.optim.AdamW(model.parameters())
    for step in range(10):
        set_gradients(model, 0, step)
        base.step()
    same(train(replicas, optimizer, 10), flat([model]))
    assert (optimizer.stats().step, optimizer.stats().bytes_sent) == (10, 0)


@every_broadcast_algorithm
def test_torch_fallbacks_give_the_same_bits_as_the_compiled_loops(name, monkeypatch):
    replicas, optimizer = build(4, name)
    expected = train(replicas, optimizer, 15), optimizer.stats()
    monkeypatch.setattr(runtime, "USE_LOOPS", False)
    replicas, optimizer = build(4, name)
    same(train(replicas, optimizer, 15), expected[0])
    assert optimizer.stats() == expected[1]


@pytest.mark.parametrize(
    "algorithm",
    [*(ALGORITHMS[name][0] for name in PAIRWISE), *(algorithms.LowRankADC(300, d) for d in (1, 4))],
    ids=repr,
)
def test_pairwise_fallbacks_differ_only_in_the_order_of_their_sums(algorithm, monkeypatch):
    """The model is float64, in which such a difference is too small to change a symbol."""

    def run():
        model = mlp(torch.float64) if algorithm.ratio < 300 else Point(40_000)
        replicas, optimizer = build(4, model=model, algorithm=algorithm)
        return train(replicas, optimizer, 15), optimizer.stats()

    expected = run()
    monkeypatch.setattr(runtime, "USE_LOOPS", False)
    weights, stats = run()
    torch.testing.assert_close(weights, expected[0], rtol=0, atol=1e-14)
    assert stats == expected[1] and stats.bytes_sent > 5000


@every_algorithm
def test_seed_reproduces_and_global_rng_is_left_alone(name):
    before = torch.get_rng_state()
    same(train(*build(3, name, seed=5), 8), train(*build(3, name, seed=5), 8))
    same(torch.get_rng_state(), before)


def test_noise_differs_between_seeds_and_between_nodes():
    assert not torch.equal(*(train(*build(3, "adc-paper", seed=seed), 3) for seed in (1, 2)))
    replicas, optimizer = build(2, "adc-paper", Point(10_000))
    for step in range(2):
        for replica in replicas:
            replica.x.grad = torch.full_like(replica.x, -10.0 if step == 0 else 0.0)
        optimizer.step()
    estimates = state_of(optimizer).estimates  # Each value is 0.5, rounded at random.
    assert abs(estimates.corrcoef()[0, 1]) < 0.04


@every_algorithm
def test_an_edit_between_steps_is_kept(name):
    results = []
    for shift in 0.0, 5.0:
        replicas, optimizer = build(3, name, mlp(torch.float64))
        train(replicas, optimizer, 5)
        with torch.no_grad():
            for replica in replicas:
                replica[2].bias += shift
        optimizer.zero_grad()
        optimizer.step()
        results.append(replicas[1][2].bias.detach())
    # LEAD sends the edit within the step, and LatticeADC stops holding back half a grid step.
    # The last three send the edited tensor whole, with what they had left unsent.
    loose = {"lead": 0.5, "lattice": 0.1, "sparseloco": 0.2, "low": 0.2, "shared": 0.2}
    tolerance = loose.get(name.split("-")[0], 1e-12)
    torch.testing.assert_close(results[1], results[0] + 5, rtol=0, atol=tolerance)


@every_algorithm
@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
def test_nan_is_named_and_reaches_no_other_node(name, bad):
    replicas, optimizer = build(4, name)
    train(replicas, optimizer, 3)
    replicas[2][2].weight.grad[1, 4] = bad
    with pytest.raises(FloatingPointError, match=r"node 2 .* parameter 2\.weight"):
        for _ in range(4 if name == "shared-late" else 1):  # Its rounds are up to 4 steps apart.
            optimizer.step()
    assert flat(replicas)[[0, 1, 3]].isfinite().all()
    assert estimates(state_of(optimizer)).isfinite().all()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("jump", [1e3, 1e12, 1e37])
def test_huge_differences_arrive_whole(dtype, jump):
    base = partial(torch.optim.SGD, lr=1)
    algorithm = algorithms.ADC(400)
    replicas, optimizer = build(2, "adc-paper", Point(3, dtype), base, algorithm=algorithm)
    for step in range(4):
        replicas[0].x.grad = torch.tensor([-jump, jump, 0]).to(dtype) if step == 2 else None
        optimizer.step()
    torch.testing.assert_close(flat(replicas)[1], torch.tensor([jump, -jump, 0], dtype=dtype) / 2)
    assert optimizer.stats().amplification == 256 / torch.finfo(dtype).eps


@pytest.mark.parametrize("name", ["adc", "adc-paper"])
def test_stats_count_each_copy_of_each_encoded_message(name):
    replicas, optimizer = build(4, name, topology="star")
    expected = 0
    for _ in range(5):
        train(replicas, optimizer, 1)
        sizes = [len(record["message"]) for record in optimizer.state_dict()["nodes"].values()]
        expected += 3 * sizes[0] + sum(sizes[1:])
    stats = optimizer.stats()
    assert (stats.step, stats.bytes_sent) == (5, expected)
    assert name == "adc" or stats.amplification == 5
    assert stats.bytes_uncompressed == 5 * 6 * 4 * flat(replicas).shape[1]
    assert stats.compression_ratio == stats.bytes_uncompressed / expected
    with pytest.raises(AttributeError):
        stats.step = 0


def test_max_transmitted_is_the_amplified_value():
    replicas, optimizer = build(2, "adc-paper", Point(2))
    optimizer.step()
    replicas[1].x.data += torch.tensor([3.0, -20.0])
    optimizer.step()
    assert optimizer.stats().max_transmitted == 2 * 20


@pytest.mark.parametrize("kind", [algorithms.ADC, algorithms.ECD, algorithms.QDGD, algorithms.LEAD])
@pytest.mark.parametrize("compressor", [compressors.Sign(), compressors.TopK(0.1)])
def test_biased_compressors_are_refused(kind, compressor):
    with pytest.raises(ValueError, match=r"biased.*CHOCO"):
        build(2, algorithm=kind(), compressor=compressor)


@pytest.mark.parametrize("kind", [algorithms.ADC, algorithms.ECD])
@pytest.mark.parametrize(
    "compressor", [compressors.QSGD(), compressors.TernGrad(), compressors.RandomK(0.5)]
)
def test_relative_errors_warn_at_the_users_line(kind, compressor):
    with pytest.warns(UserWarning, match=r"may diverge.*CHOCO") as caught:
        build(2, algorithm=kind(), compressor=compressor)
    assert caught[0].filename.endswith("jobs.py")


@every_algorithm
def test_a_suitable_compressor_gives_no_warning(name):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        train(*build(2, name), 2)
    assert not caught


def test_small_gamma_warns():
    with pytest.warns(UserWarning, match="at most 1/2"):
        algorithms.ADC(gamma=0.5)


@pytest.mark.parametrize(
    ("make", "text"),
    [
        (lambda: algorithms.ADC(-1), "gamma=-1"),
        (lambda: algorithms.ADC(float("nan")), "gamma=nan"),
        (lambda: algorithms.DGD(1.5), "rounds=1.5"),
        (lambda: algorithms.CHOCO(0), "consensus_step=0"),
        (lambda: build(2, "dgd", compressor=compressors.Sign()), "NaiveCompressedDGD"),
    ],
)
def test_an_invalid_setting_is_named_in_the_error(make, text):
    with pytest.raises(ValueError, match=text):
        make()
