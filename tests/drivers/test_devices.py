"""Tests every algorithm on two emulated devices, and with `make test-gpu` on a real one."""

import contextlib
import copy

import pytest
import torch
from torch import nn

import torch_adc
from benchmarks import fake_device
from benchmarks.overhead.measure import noise_gradients
from tests.compressors.test_conformance import COMPRESSORS
from tests.support.internals import estimates, state_of
from tests.support.jobs import ALGORITHMS, SHARED, flat, mlp, same, set_gradients, train
from tests.support.marks import soak
from tests.support.threads import on_threads, started
from torch_adc import algorithms
from torch_adc.compressors.codec import codec_for
from torch_adc.kernels import noise
from torch_adc.parameters.vectors import working_type

pytestmark = pytest.mark.slow
VARIANTS = {"dgd-3", "ecd", "naive", "low-rank-now", "shared-now"}  # Others run the same code.
COUNTER_NOISE = {"adc", "lattice", "dgd", "dgd-3", "naive", "ecd"}  # the same on every device


class Fake:
    moved = staticmethod(fake_device.move)

    def __init__(self, kind):
        self.kind = kind

    def entered(self):
        return fake_device.Device(self.kind)


class Real:
    entered = contextlib.nullcontext

    def __init__(self, kind):
        self.kind = kind

    def moved(self, model):
        return model.to(self.kind)


HOST = Real("cpu")


@pytest.fixture(params=["cuda", "mps", pytest.param("real", marks=pytest.mark.gpu)])
def device(request):
    if request.param != "real":
        with fake_device.runtime():
            yield Fake(request.param)
    elif found := torch.accelerator.current_accelerator(check_available=True):
        yield Real(found.type)
    else:
        pytest.skip("there is no GPU")


def build(device, preset, dtype=torch.float32, base=torch.optim.SGD, **options):
    replicas = device.moved(torch_adc.replicate(mlp(dtype), 3))
    algorithm, compressor = ALGORITHMS[preset]
    options = {"algorithm": algorithm, "compressor": compressor} | options
    base = base(replicas.parameters(), lr=0.05)
    return replicas, torch_adc.DecentralizedOptimizer(replicas, base, **options)


@pytest.mark.parametrize("preset", [soak(p) if p in VARIANTS else p for p in ALGORITHMS])
def test_it_trains_averages_and_resumes_as_on_the_cpu(device, preset, tmp_path):
    replicas, optimizer = build(HOST, preset)
    expected, sent = train(replicas, optimizer, 8), optimizer.stats().bytes_sent
    with device.entered():
        replicas, optimizer = build(device, preset)
        train(replicas, optimizer, 4)
        torch_adc.save_checkpoint(tmp_path, optimizer)
        x, stats = train(replicas, optimizer, 4).cpu(), optimizer.stats()
        with optimizer.averaged():
            mean = flat(replicas).cpu()
        error, held = optimizer.consensus_error(), estimates(state_of(optimizer)).cpu()
        torch_adc.load_checkpoint(tmp_path, optimizer)
        again = train(replicas, optimizer, 4).cpu()
    same(again, x)
    torch.testing.assert_close(mean, (held if preset in SHARED else x.mean(0)).expand_as(x))
    assert error == pytest.approx(float((x - x.mean(0)).norm()), abs=1e-5)
    assert stats.bytes_sent == pytest.approx(sent, rel=0.2)
    if preset in COUNTER_NOISE:  # A real device may round its update otherwise, and flip symbols.
        assert (x - expected).abs().median() < 1e-6
    else:
        assert float(x.norm()) == pytest.approx(float(expected.norm()), rel=0.3)


@pytest.mark.parametrize("preset", ["low-rank", "lattice", "shared"])
def test_offloaded_state_stays_on_the_host_and_its_checkpoints_fit(preset, tmp_path):
    expected = train(*build(HOST, preset), 8)
    with fake_device.runtime(), fake_device.Device("cuda"):
        replicas, offloaded = build(Fake("cuda"), preset, offload=True)
        same(train(replicas, offloaded, 8).cpu(), expected)
        torch_adc.save_checkpoint(tmp_path, offloaded)
        replicas, optimizer = build(Fake("cuda"), preset)
        torch_adc.load_checkpoint(tmp_path, optimizer)
        same(flat(replicas).cpu(), expected)
        for each, kind in (offloaded, "cpu"), (optimizer, "cuda"):
            state = state_of(each)
            kept = [estimates(state), *state.memory.values()]
            for end in getattr(state, "ends", {}).values():
                kept += end.memory.values()
            assert {tensor.device.type for tensor in kept} == {kind}


class RecordingPrecision(algorithms.LowRankADC):
    def speak(self, link):
        backend = torch.backends.cuda if link.x[0].is_cuda else torch.backends.mkldnn
        link.scalars("exact", 1)[0] = backend.matmul.fp32_precision == "ieee"
        super().speak(link)


def test_a_pairwise_algorithm_ignores_the_models_lower_matmul_precision(device):
    torch.set_float32_matmul_precision("medium")
    try:
        with device.entered():
            replicas, optimizer = build(device, "low-rank", algorithm=RecordingPrecision(20))
            train(replicas, optimizer, 4)
        assert state_of(optimizer).scalars["exact"].all()
        assert torch.backends.cuda.matmul.fp32_precision == "tf32"
    finally:
        torch.set_float32_matmul_precision("highest")


def estimates_of(world, device, model, algorithm, compressor):
    device, model = device if world.rank else HOST, copy.deepcopy(model)
    with device.entered():
        job, base = started(world, device.moved(model), algorithm, compressor)
        for number in range(12):
            set_gradients(model, world.rank, number)
            job.step(base.step)
        job.close()
        return estimates(job.exchange.state).cpu()


@pytest.mark.parametrize(
    "preset", [preset for preset in ALGORITHMS if not preset.startswith("low-rank")]
)
def test_a_cpu_and_a_device_hold_the_same_bits_of_each_estimate(device, preset):
    on_host, away = on_threads(estimates_of, 2, device, mlp(), *ALGORITHMS[preset])
    same(on_host, away.flip(0))


class WithMasters(torch.optim.SGD):
    def step(self):
        for p in self.param_groups[0]["params"]:
            master = self.state[p].setdefault("master", p.detach().float())
            p.data.copy_(master.sub_(0.05 * p.grad))


@pytest.mark.parametrize("preset", ["adc", "low-rank", "shared"])
def test_half_precision_with_master_weights_and_a_scaler(device, preset):
    results = []
    for each in HOST, device:
        with each.entered():
            replicas, optimizer = build(each, preset, torch.bfloat16, WithMasters)
            optimizer.grad_scale = torch.ones((), device=each.kind)  # as GradScaler sets them
            optimizer.found_inf = torch.zeros((), device=each.kind)
            results.append(float(train(replicas, optimizer, 6).float().norm()))
    assert results[1] == pytest.approx(results[0], rel=0.05)


@pytest.mark.parametrize("compressor", COMPRESSORS, ids=repr)
def test_what_a_device_encodes_decodes_to_the_same_bits_on_a_cpu(device, compressor):
    codec, z = codec_for(compressor), torch.randn(1, 1000)
    with device.entered():
        like = working_type([z.to(device.kind)], offload=False)
        payload = codec.encode(z.to(like), None, 3.0, noise.keys(0, 0, 1, 0))
        codec.add_decoded(away := like.new_zeros(z.shape), payload)
        away = away.cpu()
    codec.add_decoded(on_host := torch.zeros_like(z), payload)
    same(away, on_host)


def costs_of(world, model, algorithm):
    """Return what a step costs on the device. Only rank 0 uses it, and its peers use the CPU."""
    model, device = copy.deepcopy(model), fake_device.Device("cuda")
    with contextlib.nullcontext() if world.rank else device:
        refresh = noise_gradients(
            model if world.rank else fake_device.move(model), world.rank, 0.03
        )
        job, base = started(world, model, algorithm, None)

        def one_step():
            refresh()
            job.step(base.step)

        for _ in range(12):
            one_step()
        # LowRankADC applies its outer momentum to each tensor once in 16 steps.
        found = device.costs(
            model, one_step, 16 if isinstance(algorithm, algorithms.LowRankADC) else 4
        )
        job.close()
        return found


@pytest.mark.parametrize(
    ("algorithm", "most"),
    [
        (algorithms.LowRankADC(1000), (1, 0.011, 0.55)),  # chunks weigh more in a small model
        (algorithms.ADC(), (3, 0.3, 2)),
        (algorithms.LatticeADC(), (3, 0.3, 2)),
    ],
    ids=["low-rank", "adc", "lattice"],
)
def test_what_a_step_asks_of_a_device_is_bounded_whatever_the_number_of_tensors(algorithm, most):
    model = nn.Sequential(*(nn.Linear(size, 384) for size in (384, 384, 384, 300, 400, 600) * 2))
    with fake_device.runtime():
        found = on_threads(costs_of, 3, model, algorithm)[0]
    assert all(0 < each <= limit for each, limit in zip(found, most, strict=True)), found


def test_a_simulated_step_of_a_shared_model_never_waits_for_the_device():
    model = nn.Sequential(*(nn.Linear(size, 384) for size in (384, 300, 600)))
    with fake_device.runtime(), fake_device.Device("cuda") as device:
        replicas = fake_device.move(torch_adc.replicate(model, 3))
        refresh, base = noise_gradients(replicas, 0, 0.03), torch.optim.SGD(replicas.parameters())
        optimizer = torch_adc.DecentralizedOptimizer(
            replicas, base, algorithm=algorithms.SharedADC()
        )

        def step():
            refresh()
            optimizer.step()

        device.costs(replicas, step, 16)
        found = device.costs(replicas, step, 14)
    assert found.waits == 0 and 0 < found.carried < 0.006 and optimizer.stats().bytes_sent


def test_weights_loaded_on_a_device_survive_a_round_that_began_before_they_were_noticed(device):
    with device.entered():
        replicas, optimizer = build(device, "shared", base=torch.optim.Adam)
        train(replicas, optimizer, 5)
        optimizer.zero_grad()
        for replica in replicas:
            for p, loaded in zip(replica.parameters(), mlp(seed=1).parameters(), strict=True):
                p.data.copy_(10 * loaded)
        for _ in range(8):
            optimizer.step()
        with optimizer.averaged():
            error = flat(replicas).cpu() - 10 * flat([mlp(seed=1)])
    assert error.abs().max() < 0.1  # The round that was already in flight adds one step's change.
