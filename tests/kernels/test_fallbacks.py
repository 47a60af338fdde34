"""Compares each compiled loop with its torch fallback, bit for bit, on one and three threads."""

import numpy as np
import pytest
import torch

from tests.support.jobs import same
from torch_adc.kernels import chunks, lattice, mixing, noise, rounding, runtime, scattered, symbols

SIZE = 3 * runtime.BLOCK + 5
OFFSETS = np.array([0, 1, 70, SIZE - 2, SIZE])
every_dtype = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])


@pytest.fixture
def agree(monkeypatch):
    def check(compute):
        expected = compute()
        monkeypatch.setattr(runtime, "_ELEMENTS_PER_THREAD", 100)
        monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
        same(compute(), expected)
        monkeypatch.setattr(runtime, "USE_LOOPS", False)
        monkeypatch.setattr(chunks, "_CACHED", 1000)
        same(compute(), expected)

    return check


def weights(held):
    values = np.array([0.3, 0.2, 0.1, 0.3], held.numpy().dtype)
    return mixing.Weights(np.array([0, 3, 4]), np.array([1, 2, 3, 0]), values)


@every_dtype
@pytest.mark.parametrize("gain", [0.01, 3.0, 1e5, 1e17, 1e60])
def test_random_rounding_agrees(agree, dtype, gain):
    x, origin = torch.randn(2, 2, SIZE, dtype=dtype)
    agree(lambda: rounding.round_randomly(x, origin, gain, noise.keys(1, 2, 2, 3)))


@every_dtype
@pytest.mark.parametrize("form", ["narrow", "wide", "sparse"])
def test_adding_scaled_symbols_agrees(agree, dtype, form):
    values = (
        np.random.default_rng(0).integers(-(2**62), 2**62, (2, SIZE)) >> np.arange(SIZE) % 55 + 8
    )
    given = {
        "narrow": values.astype(np.int16),
        "wide": values,
        "sparse": symbols.Sparse(np.array([0, 1, 3]), np.array([5, 0, SIZE - 1]), values[0, :3]),
    }[form]
    start = torch.randn(2, SIZE, dtype=dtype)

    def compute():
        rounding.add_scaled(into := start.clone(), given, 1 / 3)
        return into

    agree(compute)


@every_dtype
def test_mixing_agrees(agree, dtype):
    held, start = torch.randn(4, SIZE, dtype=dtype), torch.randn(2, 2, SIZE, dtype=dtype)

    def compute():
        x, sent = start.clone()
        mixing.correct(x, OFFSETS, sent, held, weights(held))
        return x, sent, mixing.pull(held, weights(held))

    agree(compute)


@every_dtype
@pytest.mark.parametrize("coarsest", [4.0, 2.0**-20, 2.0**-70])
def test_a_lattice_step_agrees(agree, dtype, coarsest):
    held, start = torch.randn(4, SIZE, dtype=dtype), torch.randn(2, 2, SIZE, dtype=dtype)
    grid = (coarsest / 2.0 ** np.arange(8).reshape(2, 4)).astype(held.numpy().dtype)
    drifting = weights(held)._replace(values=weights(held).values[::-1] / 7)
    plan = lattice.Plan(weights(held), drifting, np.full_like(grid, 0.9), grid)

    def compute():
        (x, drift), own = start.clone(), held[:2].clone()
        hidden = (drift / 9).bfloat16()
        columns, starts = np.array([0, 3, 69, 70, SIZE - 1]), np.array([0, 1, 3, 4, 5])
        rows = scattered.scattered(x, OFFSETS) if runtime.USE_LOOPS else x
        sample = lattice.sampler(rows, hidden, columns, starts, held)
        moves, picked = lattice.advance(x, OFFSETS, drift, hidden, held, plan, sample)
        lattice.snap(own, slice(2), OFFSETS, grid, moves)
        return x, drift, hidden, moves.dense(SIZE), own, picked

    agree(compute)


def test_symbols_stand_for_every_whole_float():
    whole = [0.0, -1.0, 2.0**53 - 1, 2.0**53, -(2.0**53) - 2, 2.0**64, -1.7976931348623157e308]
    coded = [symbols.to_symbol(value) for value in whole]
    assert [symbols.to_number(symbol) for symbol in coded] == whole
    assert symbols.to_symbols(torch.tensor(whole, dtype=torch.float64)).tolist() == coded
    assert symbols.to_numbers(torch.tensor(coded)).tolist() == whole


def test_noise_is_uniform_and_uncorrelated():
    keys = np.concatenate([noise.keys(seed, 0, 3, k) for seed in (0, 1) for k in (0, 1)])
    draws = noise.uniform_in_torch(keys, 200_000, torch.device("cpu"))
    streams = torch.cat([draws[:, 1:], draws[:1, :-1]])
    assert (streams.corrcoef() - torch.eye(len(streams))).abs().max() < 0.01
    assert (draws.histc(20, 0, 1) / draws.numel() - 0.05).abs().max() < 0.001


def test_loops_use_as_many_threads_as_torch(monkeypatch):
    for threads in 1, 2:
        monkeypatch.setattr(torch, "get_num_threads", lambda threads=threads: threads)
        assert len(runtime.over_columns(lambda start, stop: None, (1, 10**8))) == threads
