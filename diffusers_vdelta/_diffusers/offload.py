"""Calling a model however its user has set it up: offloaded, compiled, or in half precision."""

import copy
import itertools
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING

import numpy as np
import torch
from accelerate.hooks import ModelHook
from diffusers import ModelMixin
from torch import Tensor
from torch.nn import Module
from torch.overrides import TorchFunctionMode

from .._device import on_host
from .parts import Variables, uncompiled

if TYPE_CHECKING:
    from diffusers.hooks.group_offloading import ModuleGroup

_SPARE = 0.1  # of the denoiser's size: a call that needs no more than this runs beside it
# With these, hooks and `Module.to` replace weights, or choose a dtype and a device themselves.
_NOT_ARITHMETIC = {"__set__", "_has_compatible_shallow_copy_type", "copy_", "set_", "to", "type_as"}
_SAMPLED = 128  # values of each weight, for its fingerprint
_LAYER_SETTINGS = ("padding_mode", "scaling", "_active_adapter", "_disable_adapters")  # and LoRA's


@contextmanager
def room_for(vae: ModelMixin, needs: float) -> Iterator[ModelMixin]:
    """The VAE to call, for a call that `needs` so many bytes of the device.

    Under model offloading, calling the VAE sends the denoiser to the CPU and leaves the VAE on the
    device. A small call goes past that hook, and uploads one layer at a time. After a large one
    the VAE goes back, so that the two are never on the device together.
    """
    if (hook := _whole_model_hook(vae)) is None:
        yield vae
        return
    others, link = [], hook  # the earlier models of the offload sequence that are on the device
    while previous := getattr(link, "prev_module_hook", None):
        if not on_host(next(previous.model.parameters())):
            others.append(previous)
        link = previous.hook
    if others and needs <= _SPARE * sum(p.nbytes for h in others for p in h.model.parameters()):
        twin = _shallow_copy(vae)
        del twin._hf_hook
        with Converted(torch.device(hook.execution_device)):
            yield twin
        return
    was_on_host = on_host(next(vae.parameters()))
    for other in others:
        other.offload()
    try:
        yield vae
    finally:
        if was_on_host:
            hook.init_hook(vae)


def execution_device(model: ModelMixin) -> torch.device:
    """Where `model` computes. Its weights may be on the CPU, on disk or on "meta" until then."""
    for module in model.modules():
        if group := _group(module):
            return torch.device(group.onload_device)
        for hook in _accelerate_hooks(module):
            if (device := getattr(hook, "execution_device", None)) is not None:
                return torch.device(device)
    return model.device


def is_offloaded_by_layer(model: Module) -> bool:
    """Then its weights have left the device again before a backward pass can use them."""
    return any(
        _group(module) or any(getattr(h, "offload", 0) is True for h in _accelerate_hooks(module))
        for module in model.modules()
    )


def onload(model: Module) -> None:
    """Under model offloading, bring `model` back to the device, as a call of it would."""
    if hook := _whole_model_hook(model):
        hook.pre_forward(uncompiled(model))


def _accelerate_hooks(module: Module) -> list[ModelHook]:
    hook = vars(module).get("_hf_hook")
    return [] if hook is None else list(getattr(hook, "hooks", [hook]))


def _group(module: Module) -> "ModuleGroup | None":
    """What this module loads under group offloading."""
    hooks = getattr(vars(module).get("_diffusers_hook"), "hooks", {})
    return getattr(hooks.get("group_offloading"), "group", None)


def _whole_model_hook(model: Module) -> ModelHook | None:
    """That of `enable_model_cpu_offload`, or of a modular pipeline's `ComponentsManager`."""
    hooks = _accelerate_hooks(uncompiled(model))
    return next((h for h in hooks if {"prev_module_hook", "other_hooks"} & vars(h).keys()), None)


# Compiled parts, and another device or precision


def eager(vae: ModelMixin) -> ModelMixin:
    """`vae` or, if its parts are compiled, a shallow copy in which they are not. Our many sizes
    would each compile again what the user has compiled for one."""
    parts = dict(vae._modules)
    for name, part in vae.named_children():
        parts[name] = part = uncompiled(part)
        if part._compiled_call_impl:
            parts[name] = copy.copy(part)
            parts[name]._compiled_call_impl = None
    if parts == vae._modules:
        return vae
    twin = _shallow_copy(vae)
    twin._modules = parts
    return twin


def _shallow_copy(vae: ModelMixin) -> ModelMixin:
    """With the same layers, but with no method that is bound to `vae` itself."""
    twin = copy.copy(vae)
    for name in ("decode", "encode"):
        vars(twin).pop(name, None)
    return twin


class Converted(TorchFunctionMode):
    """Gives each operator copies of its operands on `device` and, with `upcast`, in float32.

    A model then computes there while its weights stay as they are. Other threads see nothing of it.
    """

    def __init__(self, device: torch.device | None = None, upcast: bool = False):
        super().__init__()
        self._device, self._upcast = device, upcast
        self._latest = 0  # the `id` of the latest result

    def _convert(self, value: object) -> object:
        if isinstance(value, list | tuple) and value and isinstance(value[0], Tensor):
            return type(value)(map(self._convert, value))
        if not isinstance(value, Tensor):
            return value
        is_half = self._upcast and value.dtype == torch.float16
        return value.to(self._device or value.device, torch.float32 if is_half else value.dtype)

    def __torch_function__(
        self,
        func: Callable[..., object],
        types: object,
        args: tuple[object, ...] = (),
        kwargs: Variables | None = None,
    ) -> object:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        operands = sum(isinstance(one, Tensor) for one in (*args, *kwargs.values()))
        if (
            self._upcast
            and name == "to"
            and args[-1] is torch.float16
            and id(args[0]) == self._latest
        ):
            return args[0]  # older decoders cast their activations to the dtype of their weights
        if name not in _NOT_ARITHMETIC and (operands > 1 or name in ("cat", "stack", "einsum")):
            in_place = name.startswith(("__i", "__setitem")) or name[-1:] == "_" != name[-2:-1]
            args = (*args[:in_place], *map(self._convert, args[in_place:]))
            kwargs = {key: self._convert(value) for key, value in kwargs.items()}
        result = func(*args, **kwargs)
        self._latest = id(result) if isinstance(result, Tensor) else self._latest
        return result


# Whether its weights have changed


def fingerprint(model: Module) -> int:
    """A hash of some values of each weight, and of the layers' settings. It waits for the device.

    Tensors' version counters would not do: `param.data.copy_` leaves them as they are, and
    offloading replaces the tensors.
    """
    samples: dict[torch.device, list[Tensor]] = defaultdict(list)
    settings: list[object] = []
    for weight in _weights(model):
        if isinstance(weight, str):
            settings.append(weight)
        elif not weight.is_meta and type(values := weight.detach()) is Tensor:
            stride = values.numel() // _SAMPLED | 1  # odd, to vary the place within a kernel
            samples[values.device].append(values.flatten()[::stride].float())
    for module in model.modules():
        settings += [vars(module)[name] for name in _LAYER_SETTINGS if name in vars(module)]
    parts = [torch.cat(parts).cpu().numpy() for parts in samples.values()]
    return hash((np.sort(np.concatenate([[], *parts])).tobytes(), str(settings)))


def _weights(model: Module) -> Iterator[Tensor | str]:
    """Each parameter and buffer, wherever it is kept; or else the file that holds it."""
    files: dict[int, str] = {}
    stores: dict[str, Mapping[str, Tensor]] = {}  # by the prefix of their weights' names
    for name, module in model.named_modules():
        group = _group(module)
        if group and getattr(group, "offload_to_disk_path", None):  # its tensors are left empty
            files |= dict.fromkeys(map(id, group.tensor_to_key), group.safetensors_file_path)
        for hook in _accelerate_hooks(module):
            if (store := getattr(hook, "weights_map", None)) is not None:
                stores[f"{name}.".lstrip(".")] = store
    for name, tensor in itertools.chain(model.named_parameters(), model.named_buffers()):
        if tensor.is_meta and (owners := [one for one in stores if name.startswith(one)]):
            yield stores[owners[-1]][name.removeprefix(owners[-1])]
        else:
            yield files.get(id(tensor), tensor)
