"""Checks for what would go wrong on CUDA, as far as a CPU can show it."""

import itertools

import pytest
import torch
from torch import backends, nn
from torch.utils._python_dispatch import TorchDispatchMode

from benchmarks import fake_device
from tests.support.jobs import build, train
from torch_adc.algorithms import LowRankADC
from torch_adc.kernels import runtime
from torch_adc.kernels.portable import full_precision

SETTERS = [
    lambda value: setattr(backends, "fp32_precision", value),
    lambda value: setattr(backends.cudnn, "fp32_precision", value.replace("bf16", "tf32")),
    lambda value: backends.mkldnn.set_flags(None, None, None, value),
    lambda value: setattr(backends.cuda.matmul, "fp32_precision", value.replace("bf16", "tf32")),
    lambda value: setattr(backends.mkldnn.matmul, "fp32_precision", value),
]
FLAGS = [backends, backends.cudnn, backends.cudnn.conv, backends.cuda.matmul]
FLAGS += [backends.mkldnn, backends.mkldnn.conv, backends.mkldnn.matmul]


def set_flags(legacy, values):
    torch.set_float32_matmul_precision(legacy)
    for setter, value in zip(SETTERS, values, strict=False):
        setter(value)


def readings():
    """Read all flags now, and again after changing each of the general flags in turn."""
    try:
        found = [torch.get_float32_matmul_precision()]
    except RuntimeError:  # torch refuses some mixes of the old and the new flags.
        found = []
    found.append([flag.fp32_precision for flag in FLAGS])
    for setter, value in itertools.product(SETTERS[:3], ["ieee", "tf32", "none"]):
        setter(value)
        found.append([flag.fp32_precision for flag in FLAGS])
    return found


@pytest.mark.parametrize("backend", ["cuda", "mkldnn"])
def test_precision_flags_read_and_inherit_afterwards_as_they_did_before(backend):
    with fake_device.Device("cuda"):
        like = torch.zeros(1, device="cuda" if backend == "cuda" else "cpu")
    choices = ["none", "ieee", "tf32", "bf16"]
    settings = [("highest", values) for values in itertools.product(choices, repeat=5)]
    settings += itertools.product(["high", "medium"], itertools.product(choices, repeat=3))
    try:
        for setting in settings:
            set_flags(*setting)
            wanted = readings()
            set_flags(*setting)
            with full_precision(like):
                assert getattr(backends, backend).matmul.fp32_precision in ("none", "ieee"), setting
            assert readings() == wanted, setting
    finally:
        set_flags("highest", ["none"] * 5)


class Calls(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.names, self.inner_sizes = set(), set()

    def __torch_dispatch__(self, function, _types, given=(), options=None):
        self.names.add(name := function.overloadpacket.__name__)
        if name in ("bmm", "matmul"):  # Inference mode does not decompose matmul.
            self.inner_sizes.add(given[0].shape[-1])
        return function(*given, **options or {})


@pytest.mark.slow
@pytest.mark.parametrize("ratio", [3, 60, 300])
def test_fallbacks_call_nothing_that_cuda_compiles_or_runs_matrix_by_matrix(monkeypatch, ratio):
    monkeypatch.setattr(runtime, "USE_LOOPS", False)
    model = nn.Sequential(nn.Linear(64, 48), nn.Linear(48, 2), nn.Linear(2, 1))
    replicas, optimizer = build(2, model=model, algorithm=LowRankADC(ratio))
    with Calls() as calls:
        train(replicas, optimizer, 24)
    assert min(calls.inner_sizes) > 1
    batched = {"linalg_cholesky_ex", "linalg_solve_triangular", "linalg_vector_norm"}
    assert {name for name in calls.names if "linalg" in name} == batched
