"""Checks what every compressor must do. A new compressor joins with a row in `TABLE`."""

import numpy as np
import pytest
import torch

from tests.support.jobs import build, same, train
from torch_adc import Compressor
from torch_adc import compressors as c
from torch_adc.compressors.codec import codec_for
from torch_adc.kernels import noise
from torch_adc.wire import messages

# A row has a compressor, its bound on one value's variance if that is absolute, and the most bits
# that it may send for a value.
TABLE = [
    (c.Identity(), 0, 32.01),
    (c.RandomRounding(), 1 / 4, 2.3),
    (c.RandomRounding(0.25), 1 / 64, 4.3),
    (c.LowPrecisionQuantizer([-1, -0.25, 0, 0.5, 2]), 1.5**2 / 4, 2.7),
    (c.LowPrecisionQuantizer(2), 1 / 16, 3.3),
    (c.QuantizationSparsifier([0.5, 1, 2]), 2 * 1, 2.8),
    (c.QSGD(4, bucket=8), None, 7),
    (c.QSGD(), None, 2),
    (c.TernGrad(), None, 1.3),
    (c.RandomK(0.25), None, 9),
    (c.TopK(0.01), None, 0.42),
    (c.Sign(), None, 1.03),
]
COMPRESSORS = [row[0] for row in TABLE]
# Z has negative values, values on a level, and values beyond every compressor's levels.
Z = torch.tensor([-7.3, -2, -1, -0.6, -0.25, -0.01, 0, 0.1, 0.5, 0.8, 1, 1.7, 2, 2.2, 5.9, 11.4])


@pytest.mark.slow
@pytest.mark.parametrize(("compressor", "bound"), [r[:2] for r in TABLE if r[0].unbiased], ids=repr)
def test_an_unbiased_compressor_has_no_bias_and_keeps_its_variance_bound(compressor, bound):
    draws, z = 3000, Z.double()
    if compressor.error_bound == "absolute":  # These treat each value by itself.
        errors = compressor(z.repeat(draws, 1)) - z
    else:
        errors = torch.stack([compressor(z) for _ in range(draws)]) - z
    assert (errors.mean(0).abs() <= 4.5 * (errors.var(0) / draws + 1e-5).sqrt()).all()
    variance = errors.square().mean(0)
    if compressor.error_bound == "absolute":
        assert variance.max() <= 1.05 * bound
    else:
        assert variance.sum() <= 1.05 * compressor.relative_variance(len(z)) * z.square().sum()


@pytest.mark.parametrize("compressor", [x for x in COMPRESSORS if not x.unbiased], ids=repr)
def test_a_biased_compressors_error_is_smaller_than_its_input(compressor):
    assert (compressor(Z) - Z).norm() < Z.norm()


@pytest.mark.parametrize(("compressor", "bits"), [(r[0], r[2]) for r in TABLE], ids=repr)
def test_a_message_is_small_and_decodes_to_the_senders_bits(compressor, bits):
    codec, z = codec_for(compressor), torch.randn(1, 50_000)
    payload = codec.encode(z, None, 1.0, noise.keys(0, 0, 1, 0))
    (message,) = messages.encode(payload, 50_000, 0, 1)
    sender, receiver = torch.zeros_like(z), torch.zeros_like(z)
    codec.add_decoded(sender, payload)
    codec.add_decoded(receiver, messages.decode(message, 50_000, 0, 1))
    same(sender, receiver)
    assert 8 * len(message) / 50_000 < bits


@pytest.mark.parametrize("compressor", COMPRESSORS, ids=repr)
def test_a_call_keeps_shapes_dtypes_and_zeros_and_follows_its_generator(compressor):
    for shape in (), (0,), (1,), (3, 5):
        for dtype in torch.bfloat16, torch.float32, torch.float64:
            same(compressor(torch.zeros(shape, dtype=dtype)), torch.zeros(shape, dtype=dtype))
    before = torch.get_rng_state()
    same(*(compressor(Z, torch.Generator().manual_seed(3)) for _ in range(2)))
    compressor(Z)
    same(torch.get_rng_state(), before)
    with pytest.raises(ArithmeticError, match="NaN"):
        compressor(torch.tensor([1, torch.nan]))


@pytest.mark.parametrize(
    "compressor", [x for x in COMPRESSORS if x.error_bound == "absolute"], ids=repr
)
def test_nothing_wraps_or_clips(compressor):
    z = torch.tensor([2.0**31, -(2.0**53) - 2, 2.0**63, -1e30, 1e300], dtype=torch.float64)
    torch.testing.assert_close(compressor(z), z, rtol=1e-15, atol=1)


def test_rounding_goes_up_with_the_fractional_part():
    assert c.RandomRounding()(torch.full((100_000,), 0.1)).mean() == pytest.approx(0.1, abs=0.004)


def test_sparsifier_sends_zero_or_the_level_above():
    values = c.QuantizationSparsifier([0.5, 1, 2])(torch.full((200,), -0.7))
    assert set(values.tolist()) == {0, -1}


def test_a_subclass_of_the_compiled_compressor_uses_its_own_methods():
    class Doubled(c.RandomRounding):
        def decode(self, symbols, floats):
            return 2 * super().decode(symbols, floats)

    assert Doubled()(torch.tensor([3.0])).item() == 6


@pytest.mark.parametrize(
    "make",
    [
        lambda: c.RandomRounding(0),
        lambda: c.LowPrecisionQuantizer([1, 0]),
        lambda: c.LowPrecisionQuantizer([0, np.inf]),
        lambda: c.QuantizationSparsifier([-1, 1]),
        lambda: c.QuantizationSparsifier([]),
        lambda: c.QSGD(0),
        lambda: c.TopK(10),
        lambda: c.Sign(bucket=0.5),
    ],
)
def test_an_invalid_setting_is_named_in_the_error(make):
    with pytest.raises(ValueError, match=r"=.* is invalid: pass"):
        make()


@pytest.mark.parametrize(
    ("changes", "text"),
    [
        ({"error_bound": None}, "must declare"),
        ({"encode": lambda self, z, g: z.long()}, r"must return \(symbols, floats\)"),
        ({"encode": lambda self, z, g: (z, None)}, "one integer for each"),
        ({"encode": lambda self, z, g: (z.long(), z / 0)}, "must be finite"),
        ({"decode": lambda self, s, f: s[:2]}, r"decode returned shape \(2,\)"),
    ],
)
def test_mistakes_in_a_custom_compressor_are_explained(changes, text):
    members = {
        "unbiased": True,
        "error_bound": "absolute",
        "encode": lambda self, z, generator: (z.long(), None),
        "decode": lambda self, symbols, floats: symbols,
    }
    with pytest.raises((TypeError, ValueError), match=text):
        train(*build(2, compressor=type("Mistaken", (Compressor,), members | changes)()), 2)
