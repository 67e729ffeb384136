"""Steering by a function's shares, in a way that changes what a person sees.

A network's plain gradient is a faint, fine pattern that changes its verdict and nothing else. So
every gradient is smoothed. For segments, the step is sized by the area that has to change, not by
how little would fool the model. Its direction comes from their `ColourModel` if they have one, and
otherwise from the picture and a mirrored, shifted copy, whose faint patterns do not agree.
"""

import copy
from collections.abc import Hashable, Sequence

import torch
from torch import Tensor

from ..._device import full_precision, upload
from ..._projection import Note
from ..._warnings import muted
from ..constraint import Constraint
from ..windows import Windows
from .colours import CELLS, ColourModel
from .function import Function, call
from .resize import resize, within
from .segments import Segments, as_rgb

_CONTRAST = 0.35  # the RMS change of the pixels, for each unit of share that has to move
_SHIFT = 1 / 24  # of the shorter side
_GRADIENT_SCALE = 1024.0  # keeps a backward pass in float16 from underflowing
# Temperatures of a colour model: a low one counts cells, and a high one reaches beyond borders.
_COUNTING, _REACHING = 0.7, 2.0


class FeatureConstraint(Constraint):
    """`groups` has, for each of the function's shares, the index of the share that it adds to."""

    def __init__(self, function: Function, groups: tuple[int, ...], w_ref: Tensor, delta: Tensor):
        super().__init__(w_ref, delta, "FeatureTarget")
        self._function, self._groups = function, groups
        self._members: Tensor | None = None

    def statistics(self, x: Tensor) -> Tensor:
        return self._merged(call(self._function, x, len(self._groups)))

    def _merged(self, w: Tensor) -> Tensor:
        if self._members is None or self._members.dtype != w.dtype:
            with torch.inference_mode(False):  # it takes part in gradients
                self._members = upload(torch.eye(self.w_ref.shape[-1])[[*self._groups]], w)
        return (w[:, :, None] * self._members).sum(1)

    @property
    def group(self) -> Hashable:
        return id(self._function), self._groups

    def stack(self, each: Sequence[Constraint], windows: Windows) -> Constraint:
        """The function is called once for the whole batch."""
        stacked = copy.copy(self)
        stacked.windows = windows
        stacked.w_ref = torch.cat([one.w_ref for one in each])
        stacked.delta = torch.cat([one.delta for one in each])
        return stacked

    def note(self, x: Tensor, y: Tensor) -> Note:
        before = self.observe(x).detach()
        after = before if y is x else self.observe(y).detach()
        return lambda: (self.metrics(before), self.metrics(after))

    def direction(self, gradient: Tensor) -> Tensor:
        return resize(
            resize(gradient, within(gradient, max(CELLS))), (gradient.shape[2], gradient.shape[3])
        )

    def steer(self, x: Tensor, mask: Tensor | None = None) -> Tensor:
        segments = self._function
        if not isinstance(segments, Segments):
            return super().steer(x, mask)
        with torch.inference_mode(False), torch.enable_grad():
            picture = x.detach().clone()
            wanted, direction = (
                self._by_colours(picture, segments.colours)
                if segments.colours
                else self._by_model(picture, segments.batch_size)
            )
        step = _unit(direction) * (_CONTRAST / 2 * wanted.abs().sum((1, 2))).view(-1, 1, 1, 1)
        step = step if mask is None else step * upload(mask, x)
        return torch.where(step == 0, x, (x + step).clamp(0, 1))

    def _by_colours(self, x: Tensor, colours: ColourModel) -> tuple[Tensor, Tensor]:
        """The change of the shares to aim for, and the direction of `x` that brings it about."""
        logits = colours(as_rgb(x.requires_grad_()))
        counted, soft = (
            self._merged((logits / t).softmax(3).mean((1, 2)))[:, None]
            for t in (_COUNTING, _REACHING)
        )
        wanted = self._wanted(counted.detach())
        return wanted, self._towards(wanted, soft, x)

    def _by_model(self, x: Tensor, batch_size: int) -> tuple[Tensor, Tensor]:
        """`_by_colours` by the segmenter itself. It keeps the graph of a few images at a time."""
        wanted, shift, directions = (
            self._wanted(self.observe(x)),
            round(_SHIFT * min(x.shape[2:])),
            [],
        )
        for part, aim in zip(x.split(batch_size), wanted.split(batch_size), strict=True):
            leaf = part.detach().requires_grad_()
            views = leaf, leaf.flip(3)[..., shift:, shift:]
            with muted():  # the whole batch has been observed, with the right numbers
                plain, mirrored = (self._towards(aim, self.observe(view), leaf) for view in views)
            directions.append(_unit(plain) + _unit(mirrored))
        return wanted, torch.cat(directions)

    def _towards(self, wanted: Tensor, w: Tensor, x: Tensor) -> Tensor:
        with full_precision(x):
            (gradient,) = torch.autograd.grad(w, x, _GRADIENT_SCALE * wanted)
        return self.direction(gradient.nan_to_num(0, 0, 0))


def _unit(x: Tensor) -> Tensor:
    return x / x.square().mean((1, 2, 3), keepdim=True).sqrt().clamp_min(1e-12)
