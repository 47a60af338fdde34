"""A fake accelerator: CPU tensors that obey a device's restrictions and count its costs.

It intercepts torch's Python functions. It therefore shows what a program asks of a device, but says
nothing about a real device's kernels or speed.
"""

import contextlib
import weakref
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple
from unittest import mock

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from torch_adc.drivers.lockstep import shared_driver

_HOST_READS = {"item", "tolist", "equal", "__bool__", "__float__", "__int__", "__index__"}
_DATA_DEPENDENT_SHAPES = {"nonzero", "unique", "masked_select", "repeat_interleave"}
_DIVISIONS = {"div": "mul", "div_": "mul_", "__truediv__": "mul", "__itruediv__": "mul_"}
_INDEXING = {"__getitem__", "__setitem__"}


class DeviceTensor(Tensor):
    """A CPU tensor that reports itself to be on the fake device."""

    __torch_function__ = torch._C._disabled_torch_function_impl  # noqa: SLF001
    location: ClassVar[torch.device]
    device = property(lambda _: DeviceTensor.location)
    is_cpu = False
    is_cuda = property(lambda _: DeviceTensor.location.type == "cuda")

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.cpu().__reduce_ex__(protocol)

    def __deepcopy__(self, _memo: Any) -> Tensor:
        return self.clone()


class _DeviceParameter(DeviceTensor, nn.Parameter):
    pass


def move(model: nn.Module) -> nn.Module:
    """Move a model to the fake device in place, as `model.to(device)` would."""
    for parameter in model.parameters():
        parameter.__class__ = _DeviceParameter
    for buffer in model.buffers():
        buffer.__class__ = DeviceTensor
    return model


def _is_fake(location: Any) -> bool:
    return isinstance(location, DeviceTensor) or (
        isinstance(location, str | torch.device)
        and torch.device(location).type == DeviceTensor.location.type
    )


class Costs(NamedTuple):
    """What one step costs on the device.

    Attributes:
        waits: The mean number of host-device synchronizations.
        carried: The mean bytes copied to and from the device, divided by the model's size.
        temporary: The peak of temporary device memory, divided by the model's size.
    """

    waits: float
    carried: float
    temporary: float


class Device(TorchFunctionMode):
    """A context manager that gives the current thread a fake device of the given type.

    As on CUDA, division by a Python number multiplies by its reciprocal. A device of type "mps" has
    no float64 and no `take`, like the real one.

    Attributes:
        waits: The number of times that the host had to wait for the device. As on CUDA, a copy to
            the device also counts, unless it is `non_blocking` and from pinned memory. Waiting for
            an event counts only in the step that recorded it.
        carried: The bytes copied to and from the device.
        allocated: The bytes of the live tensors that were created on the device.
        peak: The highest value of `allocated`.
    """

    def __init__(self, kind: str) -> None:
        super().__init__()
        DeviceTensor.location = torch.device(kind, 0)
        self.waits = self.carried = self.allocated = self.peak = 0
        self.steps = 0
        self._storages: set[int] = set()

    def costs(self, model: nn.Module, step: Callable[[], object], steps: int) -> Costs:
        """Call `step` `steps` times, and return the costs of one call."""
        size, peaks = sum(parameter.nbytes for parameter in model.parameters()), []
        waits, carried = self.waits, self.carried
        for _ in range(steps):
            self.peak, self.steps = self.allocated, self.steps + 1
            step()
            peaks.append(self.peak - self.allocated)
        waits, carried = self.waits - waits, self.carried - carried
        return Costs(waits / steps, carried / steps / size, max(peaks) / size)

    def __torch_function__(
        self, function: Callable[..., Any], _types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        name, kwargs = getattr(function, "__name__", ""), dict(kwargs or {})
        tensors = [each for each in tree_leaves((args, kwargs)) if isinstance(each, Tensor)]
        on_device = any(isinstance(each, DeviceTensor) for each in tensors)
        if name in ("to", "cpu"):
            return self._transfer(name, args, kwargs)
        if name == "pin_memory":
            (pinned := args[0].clone()).pinned = True
            return pinned
        if kwargs.get("device") is not None:
            on_device, kwargs["device"] = _is_fake(kwargs["device"]), "cpu"
        elif name == "copy_":
            self._count_copy(args[1], isinstance(args[0], DeviceTensor), kwargs)
            return function(*args, **kwargs)
        elif on_device:
            self._check_call(name, args, kwargs, tensors)
        if on_device and name in _DIVISIONS and isinstance(args[1], int | float):
            inverse = args[0].new_ones((), dtype=torch.result_type(args[0], 1.0)) / args[1]
            function, args = getattr(Tensor, _DIVISIONS[name]), (args[0], inverse)
        result = function(*args, **kwargs)
        for each in tree_leaves(result) if on_device else ():
            if isinstance(each, Tensor) and not any(each is old for old in tensors):
                self._track(each)
                if name in ("new_tensor", "tensor"):
                    self.carried, self.waits = self.carried + each.nbytes, self.waits + 1
        return result

    def _track(self, tensor: Tensor) -> None:
        """Mark a new tensor as being on the device, and count its storage until it is freed."""
        self._require_supported(tensor.dtype)
        if not isinstance(tensor, DeviceTensor):
            tensor.__class__ = DeviceTensor
        if tensor.layout != torch.strided:
            return
        if id(storage := tensor.untyped_storage()) not in self._storages:
            self._storages.add(id(storage))
            self.allocated += storage.nbytes()
            self.peak = max(self.peak, self.allocated)
            weakref.finalize(storage, self._free, id(storage), storage.nbytes())

    def _free(self, storage: int, size: int) -> None:
        self._storages.discard(storage)
        self.allocated -= size

    def _require_supported(self, dtype: torch.dtype) -> None:
        if dtype == torch.float64 and DeviceTensor.location.type == "mps":
            raise TypeError("MPS has no float64")

    def _check_call(self, name: str, args: Any, kwargs: Any, tensors: list[Tensor]) -> None:
        """Raise where a real device would, and count the waits that the call would cause."""
        if name == "take" and DeviceTensor.location.type == "mps":
            raise NotImplementedError("MPS has no kernel for take")
        if name == "numpy":
            raise TypeError("a tensor on a device has no NumPy array")
        on_host = [each for each in tensors if not isinstance(each, DeviceTensor) and each.dim()]
        if on_host and name not in (*_INDEXING, "view_as", "__set__"):
            raise RuntimeError(f"{name} was given tensors on two devices")
        masked = name in _INDEXING and any(
            getattr(index, "dtype", None) == torch.bool for index in tree_leaves(args[1])
        )
        unsized = name in _DATA_DEPENDENT_SHAPES and "output_size" not in kwargs
        self.waits += masked or unsized or name in _HOST_READS
        for each in on_host if name in _INDEXING else ():
            self._count_copy(each, True, {})

    def _count_copy(self, source: Tensor, to_device: bool, kwargs: dict[str, Any]) -> None:
        if isinstance(source, DeviceTensor) != to_device:
            self.carried += source.nbytes
            pinned = hasattr(source, "pinned") or not to_device  # torch pins a copy to the host.
            self.waits += not (pinned and kwargs.get("non_blocking"))

    def _transfer(self, name: str, args: Any, kwargs: dict[str, Any]) -> Tensor:
        source, targets = args[0], [*args[1:], kwargs.get("device"), kwargs.get("dtype")]
        on_device, dtype = isinstance(source, DeviceTensor) and name != "cpu", source.dtype
        for target in targets:
            if isinstance(target, Tensor | str | torch.device):
                on_device = _is_fake(target)
            if isinstance(target, Tensor | torch.dtype):
                dtype = getattr(target, "dtype", target)
        if isinstance(source, DeviceTensor):
            self._require_supported(dtype)
        self._count_copy(source, on_device, kwargs)
        result = source.to(
            dtype, copy=kwargs.get("copy") or on_device != isinstance(source, DeviceTensor)
        )
        if on_device:
            self._track(result)
        return result


def _current_device() -> Device | None:
    return torch.overrides._get_current_function_mode()  # noqa: SLF001


class _Event:
    def __init__(self, **_options: Any) -> None:
        self._device, self._step = None, 0

    def record(self, _stream: Any) -> None:
        self._device = _current_device()
        self._step = self._device.steps if self._device else 0

    def synchronize(self) -> None:
        if self._device and self._device is _current_device():
            self._device.waits += self._device.steps == self._step


class _OwnerThread(shared_driver.OwnerThread):
    """Has a device if the thread that made it has one. Its waits do not hold up training."""

    def __init__(self, work: Callable[[], None], lock: Any) -> None:
        def on_device() -> None:
            with Device(DeviceTensor.location.type):
                work()

        super().__init__(on_device if _current_device() else work, lock)


@contextlib.contextmanager
def runtime() -> Iterator[None]:
    """Replace what a `Device` cannot intercept: generators, events and background threads."""
    real = torch.Generator

    class CPUGenerator(real):
        def __new__(cls, *_device: Any, **_options: Any) -> Any:
            return real()

    with (
        mock.patch.object(torch, "Generator", CPUGenerator),
        mock.patch.multiple(torch.cuda, Event=_Event, current_stream=lambda _device: None),
        mock.patch.object(shared_driver, "OwnerThread", _OwnerThread),
    ):
        yield
