import pytest
import torch

import torch_adc
from tests.support.digits import digits, learn
from tests.support.jobs import Point, build, mlp, same, train
from torch_adc import compressors
from torch_adc.algorithms import SparseLoCo
from torch_adc.compressors.chunked import ChunkedTopK


def test_each_chunk_keeps_its_largest_values_at_four_levels():
    z = torch.randn(10_000, generator=torch.Generator().manual_seed(0))
    z[:4096] *= 0.5
    q = ChunkedTopK(0.01)(z)
    assert [int(part.count_nonzero()) for part in q.split(4096)] == [41, 41, 18]
    for part, kept in zip(z.split(4096), q.split(4096), strict=True):
        assert part[kept != 0].abs().min() > part[kept == 0].abs().max()
    assert len(q[q != 0].unique()) == 4 and (q * z >= 0).all()
    assert (q - z)[q != 0].norm() < 0.2 * q.norm()


def test_nodes_are_silent_between_exchanges_and_equal_after_them():
    replicas, optimizer = build(3, model=Point(20_000), algorithm=SparseLoCo(local_steps=4))
    x = train(replicas, optimizer, 3)
    assert optimizer.stats().bytes_sent == 0 and not torch.equal(x[0], x[1])
    x = train(replicas, optimizer, 1)
    same(x, x[0].expand(3, -1))
    # This counts the bits for each value.
    assert 8 < 8 * optimizer.stats().bytes_sent / 6 / (0.03 * 20_000) < 9.8


def test_weights_loaded_between_exchanges_survive_a_save(tmp_path):
    options = {"algorithm": SparseLoCo(local_steps=5)}
    job, resumed = build(2, **options), build(2, **options)
    train(*job, 6)
    for replica in job[0]:
        replica.load_state_dict(mlp(seed=1).state_dict())
    train(*job, 1)
    torch_adc.save_checkpoint(tmp_path, job[1])
    torch_adc.load_checkpoint(tmp_path, resumed[1])
    same(train(*resumed, 5), train(*job, 5))


@pytest.mark.slow
def test_real_digits_are_learned():
    assert learn(digits(), SparseLoCo(local_steps=4), topology="complete")[0] > 88


def test_a_graph_that_is_not_complete_is_refused():
    replicas = torch_adc.replicate(mlp(), 4)
    base = torch.optim.SGD(replicas.parameters())
    with pytest.raises(ValueError, match='topology="complete"'):
        torch_adc.DecentralizedOptimizer(replicas, base, algorithm=SparseLoCo())


@pytest.mark.parametrize(
    ("make", "text"),
    [
        (lambda: SparseLoCo(local_steps=0), "local_steps=0"),
        (lambda: SparseLoCo(density=3), "density=3"),
        (lambda: SparseLoCo(error_decay=1.1), "error_decay=1.1"),
        (lambda: build(2, "sparseloco", compressor=compressors.Sign()), "set its density"),
    ],
)
def test_an_invalid_setting_is_named_in_the_error(make, text):
    with pytest.raises(ValueError, match=text):
        make()
