"""A GPU's rules about devices, enforced on a machine that has none."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any
from unittest.mock import patch

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

STAND_IN = torch.device("cpu", 1)
"""torch accepts this name wherever it takes a device, and computes on the CPU."""

MAY_MIX = {"copy_", "expand_as", "reshape_as", "view_as", "__set__", "_has_compatible_shallow_copy_type"}
INDEXING = {"__getitem__", "__setitem__", "index_put_", "index_put"}


@contextmanager
def strict_device(device: torch.device | str = "cpu") -> Iterator[torch.device]:
    """Give a device on which a stray tensor is an error: `device` itself or, for the CPU, a stand-in for a GPU.

    The stand-in computes real values. It raises an AssertionError where CUDA would refuse: when a tensor
    made without `device=` meets one of its own, when one of its own goes to NumPy without `.cpu()`, and when
    a generator made for it fills a host tensor. Its tensors' `is_cpu` is false. Backward passes are not watched.
    """
    if torch.device(device).type != "cpu":
        yield torch.empty(0, device=device).device
        return
    from_numpy, mode = torch.from_numpy, _TwoDevices()

    def marking(array: Any) -> Tensor:
        # Where no move to the device is seen, a mark could never come off again.
        return _left_on_host(from_numpy(array)) if mode.watching else from_numpy(array)

    with patch("torch.from_numpy", marking), mode:
        yield STAND_IN


class DeviceGenerator(torch.Generator):
    """A generator that belongs to the device. A plain one cannot tell the stand-in from the host."""


class _TwoDevices(TorchFunctionMode):
    """Marks the storage of each tensor made on the host. All other tensors count as being on the device."""

    watching = True
    """False within a call, such as a backward pass, during which torch sets the mode aside."""

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: tuple[Any, ...] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        kwargs, name = kwargs or {}, getattr(func, "__name__", "")
        if name == "__get__":
            return _attribute(func, args[0])
        inputs = list(_tensors((*args, *kwargs.values())))
        on_device = _destination(name, args, kwargs)
        if on_device is None:
            on_device = _common_place(name, inputs)
        if not on_device and isinstance(kwargs.get("generator"), DeviceGenerator):
            raise AssertionError(f"`{name}` fills a host tensor from the device's generator. Give it `device=`.")

        before, self.watching = self.watching, False
        try:
            result = func(*args, **kwargs)
        finally:
            self.watching = before
        if name not in MAY_MIX and isinstance(result, Tensor) and _on_host(result) == on_device:
            # A move between the two is no move to torch, which hands back the same memory.
            shared = any(_storage(result) is _storage(tensor) for tensor in inputs)
            result = result.clone() if shared else result
        if not on_device:
            for tensor in _tensors((result,)):
                _left_on_host(tensor)
        return result


def _attribute(getter: Any, tensor: Tensor) -> Any:
    name, value = getattr(getter.__self__, "__name__", ""), getter(tensor)
    if _on_host(tensor):
        return _left_on_host(value) if isinstance(value, Tensor) else value
    return {"device": STAND_IN, "is_cpu": False}.get(name, value)


def _destination(name: str, args: tuple[Any, ...], kwargs: dict[str, Any]) -> bool | None:
    """Whether the call asks for its result on the device, or None if it names no place."""
    if name == "cpu":
        return False
    for place in (kwargs.get("device"), *(args[1:2] if name in ("to", "type_as") else ())):
        if isinstance(place, Tensor):
            return not _on_host(place)
        if isinstance(place, str | torch.device):
            return torch.device(place) == STAND_IN
    return None


def _common_place(name: str, inputs: list[Tensor]) -> bool:
    """Whether the inputs are on the device. Host scalars may go with them, and host indices into them."""
    on_host = [tensor for tensor in inputs if _on_host(tensor)]
    if len(on_host) == len(inputs):
        return False
    if name in ("numpy", "__array__"):
        raise AssertionError("A tensor on the device goes to NumPy. Call `.cpu()` first.")
    if name in MAY_MIX or (name in INDEXING and not _on_host(inputs[0])):
        return not _on_host(inputs[0])
    for tensor in on_host:
        if tensor.ndim:
            raise AssertionError(
                f"`{name}` mixes the device's tensors with one of shape {tuple(tensor.shape)} that was left on the "
                "host. Make that one with `device=`, or move it with `.to(device)`."
            )
    return True


def _tensors(values: Any) -> Iterator[Tensor]:
    for value in values:
        if isinstance(value, Tensor):
            yield value
        elif isinstance(value, list | tuple):
            yield from _tensors(value)


def _storage(tensor: Tensor) -> Any:
    """What carries the mark, so that views share it. A sparse tensor or one of torch.func's carries it itself."""
    try:
        return tensor.untyped_storage() if tensor.layout == torch.strided else tensor
    except NotImplementedError:
        return tensor


def _on_host(tensor: Tensor) -> bool:
    return hasattr(_storage(tensor), "left_on_host")


def _left_on_host(tensor: Tensor) -> Tensor:
    _storage(tensor).left_on_host = True
    return tensor
