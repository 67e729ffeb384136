"""Whether a pipeline draws textures that tile, by circular padding in its convolutions."""

import copy
from collections.abc import Iterable
from types import MethodType

import torch
from torch.nn import Conv2d, Module

_SIDE = 9


def _probe(layer: Conv2d) -> tuple[bool, bool]:
    """See where a corner pixel spreads to. Scripts that tile along one axis only replace a method
    of the layer, and leave its `padding_mode` as it is."""
    twin = copy.copy(layer)
    for name, method in vars(layer).items():
        if isinstance(method, MethodType) and method.__self__ is layer:
            vars(twin)[name] = MethodType(method.__func__, twin)
        elif name == "forward":  # a hook's, which would move or cast the layer's own weights
            del vars(twin)[name]
    weight = torch.ones(layer.groups, 1, *layer.kernel_size, device="cpu", dtype=torch.float32)
    vars(twin)["_parameters"] = {"weight": weight, "bias": None}
    x = weight.new_zeros(1, layer.groups, _SIDE, _SIDE)
    x[..., 0, 0] = 1
    y = twin.forward(x)[0, 0]
    return bool(y[-1, 0]), bool(y[0, -1])


def find_wraps(models: Iterable[Module]) -> tuple[bool, bool]:
    """Whether any of `models` joins the top edge to the bottom one, and the left to the right."""
    rows = columns = False
    for model in models:
        layers = (one for one in model.modules() if isinstance(one, Conv2d))
        wide = (one for one in layers if min(one.kernel_size) > 1 and max(one.stride) == 1)
        if (layer := next(wide, None)) is not None:
            try:
                found = _probe(layer)
            except (AttributeError, RuntimeError, TypeError):  # it needs more than its weights
                found = (layer.padding_mode == "circular",) * 2
            rows, columns = rows or found[0], columns or found[1]
    return rows, columns
