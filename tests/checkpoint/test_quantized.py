"""Frozen weights in any layout come back right, or the load is refused and changes nothing."""

import io

import pytest
import torch
from torch import nn

from tests.support.jobs import same, set_gradients
from tests.support.processes import launch
from torch_adc import DecentralizedOptimizer, load_checkpoint, save_checkpoint

pytestmark = pytest.mark.filterwarnings("ignore:.*deprecated")

X = torch.linspace(-1, 1, 12).view(3, 1, 4)


def codes_and_scale():
    codes = torch.randint(-8, 8, (4, 4), dtype=torch.int8)
    return codes, torch.rand(4, 1)


class ListsItsScale(nn.Module):
    """Like bitsandbytes' layers, it saves a key that its own loading refuses."""

    def __init__(self):
        super().__init__()
        codes, self.scale = codes_and_scale()
        self.weight = nn.Parameter(codes, requires_grad=False)

    def forward(self, x):
        return x @ (self.weight * self.scale)

    def listed(self):
        return self.scale

    def _save_to_state_dict(self, destination, prefix, keep_vars):
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination[f"{prefix}weight.scale"] = self.listed()


class IgnoresItsScale(ListsItsScale):
    def _load_from_state_dict(self, state, prefix, *rest):
        del state[f"{prefix}weight.scale"]
        super()._load_from_state_dict(state, prefix, *rest)


class ListsACopy(ListsItsScale):
    def listed(self):
        return self.scale.clone()


class ListsNumbers(ListsItsScale):
    def listed(self):
        return self.scale.tolist()


class InFloat8(ListsItsScale):
    def __init__(self):
        super().__init__()
        self.weight = nn.Parameter(self.weight.to(torch.float8_e4m3fn), requires_grad=False)

    def forward(self, x):
        return x @ (self.weight.float() * self.scale)


class Packed(torch.Tensor):
    """Like torchao's weights, it has no memory of its own and supports few operations."""

    def __new__(cls, codes, scale):
        return torch.Tensor._make_wrapper_subclass(cls, codes.shape, dtype=scale.dtype)

    def __init__(self, codes, scale):
        self.codes, self.scale = codes, scale

    def __tensor_flatten__(self):
        return ["codes", "scale"], None

    @classmethod
    def __torch_dispatch__(cls, function, types, arguments, options=None):
        assert function is torch.ops.aten.detach.default
        return cls(arguments[0].codes, arguments[0].scale)


class Scaled(nn.Parameter):
    pass


class WithSubclass(nn.Module):
    def __init__(self, wrapper):
        super().__init__()
        codes, scale = codes_and_scale()
        if wrapper:
            self.weight = nn.Parameter(Packed(codes, scale), requires_grad=False)
        else:
            self.weight = Scaled(codes, requires_grad=False)
            self.weight.scale = scale

    def forward(self, x):
        return x @ (getattr(self.weight, "codes", self.weight) * self.weight.scale)


def dynamic(layer):
    return torch.ao.quantization.quantize_dynamic(nn.Sequential(layer))[0]


def left_out():
    layer = nn.Linear(4, 4).requires_grad_(False)

    def drop_the_weight(_module, state, prefix, _metadata):
        del state[f"{prefix}weight"]

    layer.register_state_dict_post_hook(drop_the_weight)
    return layer


RESTORED = {
    "an extra key": ListsItsScale,
    "an ignored key": IgnoresItsScale,
    "float8": InFloat8,
    "packed parameters": lambda: dynamic(nn.Linear(4, 4)),
    "a wrapper subclass": lambda: WithSubclass(wrapper=True),
    "an attribute": lambda: WithSubclass(wrapper=False),
}
VERIFIED = {
    "a computed key": ListsACopy,
    "numbers": ListsNumbers,
    "a script object": lambda: dynamic(nn.LSTM(4, 4)),
    "an omitted weight": left_out,
}


class Job:
    def __init__(self, make, seed):
        torch.manual_seed(seed)
        self.model = nn.ModuleList([make(), nn.Linear(4, 2)])
        base = torch.optim.Adam(self.model[1].parameters())
        self.optimizer = DecentralizedOptimizer(self.model, base, sync_init=False)

    def step(self):
        set_gradients(self.model[1], self.optimizer.local_nodes[0], 0)
        self.optimizer.step()
        return self.output()

    def output(self):
        features = self.model[0](X)
        return self.model[1](features[0] if isinstance(features, tuple) else features)


def save_and_load(rank, name, folder):
    make = (RESTORED | VERIFIED)[name]
    saved, alike, other = Job(make, 0), Job(make, 0), Job(make, 1)
    saved.step()
    save_checkpoint(folder, saved.optimizer)
    saved.optimizer.consolidate_state_dict()
    torch.save(saved.optimizer.state_dict(), stream := io.BytesIO())
    state = [stream.getvalue()]
    if torch.distributed.is_initialized():
        torch.distributed.broadcast_object_list(state)
    expected = saved.step()
    alike.optimizer.load_state_dict(torch.load(io.BytesIO(state[0])))
    same(alike.step(), expected)
    load_checkpoint(folder, alike.optimizer)
    same(alike.step(), expected)
    if name in RESTORED:
        load_checkpoint(folder, other.optimizer)
        same(other.step(), expected)
    else:
        before = other.output()
        with pytest.raises(ValueError, match=r"its 0\..* differs.*same pretrained weights"):
            load_checkpoint(folder, other.optimizer)
        same(other.output(), before)


@pytest.mark.parametrize("name", RESTORED | VERIFIED)
def test_frozen_weights(name, tmp_path):
    save_and_load(0, name, tmp_path)


def on_each_rank(rank, folder):
    for name in RESTORED | VERIFIED:
        save_and_load(rank, name, folder / name)


def test_frozen_weights_on_processes(tmp_path):
    launch(on_each_rank, 2, tmp_path)


def test_a_subclass_in_the_base_optimizers_state_is_saved_as_it_is(tmp_path):
    saved, other = Job(nn.Identity, 0), Job(nn.Identity, 1)
    saved.step()
    packed = saved.optimizer.state[saved.model[1].weight]["packed"] = Packed(*codes_and_scale())
    with pytest.raises(ValueError, match=r"would not load.*unknown class"):
        save_checkpoint(tmp_path, saved.optimizer)
    with torch.serialization.safe_globals([Packed]):
        save_checkpoint(tmp_path, saved.optimizer)
        load_checkpoint(tmp_path, other.optimizer)
    loaded = other.optimizer.state[other.model[1].weight]["packed"]
    same([loaded.codes, loaded.scale], [packed.codes, packed.scale])


def test_trained_weights_that_the_state_dict_rounds_or_omits_come_back_exactly(tmp_path):
    def shrink(_module, state, _prefix, _metadata):
        state["1.weight"] = state["1.weight"].half()
        del state["1.bias"]

    saved, other = Job(nn.Identity, 0), Job(nn.Identity, 1)
    for job in saved, other:
        job.model.register_state_dict_post_hook(shrink)
    saved.step()
    save_checkpoint(tmp_path, saved.optimizer)
    load_checkpoint(tmp_path, other.optimizer)
    same(other.step(), saved.step())
