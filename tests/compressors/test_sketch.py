import numpy as np
import pytest
import torch

from tests.support.sketches import compressed, expanded, tiled
from torch_adc import MessageError
from torch_adc.compressors import sketch


def rebuilt(found, tensors, tiling=None):
    return expanded(sketch.pack(found, len(tensors)), tensors, tiling)


def relative_error(x, q):
    return float((x - q).double().square().sum() / x.double().square().sum())


def patterns(*shape):
    random = torch.randn(shape, generator=torch.Generator().manual_seed(1))
    spike = torch.zeros(shape)
    spike.view(-1)[-1] = -3
    return [random, random.pow(5), 1e-15 * random, 1e15 * random, torch.ones(shape), spike]


@pytest.mark.parametrize("precise", [False, True])
@pytest.mark.parametrize("count", [1, 7, -1, -3])
@pytest.mark.parametrize(
    ("shape", "cuts"),
    [
        *((shape, (1, 1)) for shape in [(40, 90), (90, 40), (8, 3, 3, 3), (1, 30, 50), (4000,)]),
        ((41, 92), (2, 3)),
    ],
)
def test_a_sketch_captures_the_fraction_that_it_reports(shape, cuts, count, precise):
    tensors = patterns(*shape)
    tiling = tiled(tensors, cuts)
    found = compressed(tensors, [count] * len(tensors), precise, tiling)
    for x, q, terms in zip(tensors, rebuilt(found, tensors, tiling), found, strict=True):
        assert relative_error(x, q) < 0.99
        assert relative_error(x, q) == pytest.approx(1 - terms.captured, abs=0.03)


def test_stages_make_up_the_rest_of_a_strong_direction():
    generator = torch.Generator().manual_seed(0)
    x = torch.randn(60, 1, generator=generator) @ torch.randn(1, 200, generator=generator)
    plain, precise = (
        relative_error(x, *rebuilt(compressed([x], [12], p), [x])) for p in (False, True)
    )
    assert precise < plain / 2


def test_many_planes_are_as_good_as_floats():
    x = patterns(50)[0]
    assert relative_error(x, *rebuilt(compressed([x], [-16]), [x])) < 1e-7


def test_zeros_give_an_empty_message_and_nan_is_reported():
    tensors = [torch.zeros(9, 9), torch.zeros(3), torch.eye(9) / 0, torch.full((3,), torch.inf)]
    found = compressed(tensors, [2, -2, 2, -2])
    assert sketch.pack(found[:2], 4) == []
    assert [np.isnan(terms.captured) for terms in found] == [False, False, True, True]


def test_repeated_shortening_raises_the_error_until_no_terms_are_left():
    tensors = patterns(20, 30)[:2]
    found, errors = compressed(tensors, [9, -4]), []
    while found:
        errors.append(sum(map(relative_error, tensors, rebuilt(found, tensors))))
        found = sketch.shortened(found)
    assert len(errors) == 8 and errors == sorted(errors)


@pytest.mark.parametrize(
    "corrupt",
    [
        lambda counts, scales, symbols: [counts, scales],
        lambda counts, scales, symbols: [counts[:0], scales, symbols],
        lambda counts, scales, symbols: [counts + 1, scales, symbols],
        lambda counts, scales, symbols: [counts * 0, scales[:0], symbols[:0]],
        lambda counts, scales, symbols: [counts, scales + 500, symbols],
        lambda counts, scales, symbols: [counts, scales, symbols[1:]],
        lambda counts, scales, symbols: [counts, scales, 2 * symbols],
    ],
)
def test_parts_that_do_not_fit_are_refused(corrupt):
    tensors = patterns(20, 30)[:1]
    with pytest.raises(MessageError, match="do not fit"):
        expanded(corrupt(*sketch.pack(compressed(tensors, [2]), 1)), tensors)
