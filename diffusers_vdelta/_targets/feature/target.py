"""`FeatureTarget`: the paper's band over any function from images to shares, and steering by it."""

import copy
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from ..._device import full_precision, upload
from ..._files.images import ImageLike, read, working
from ..._projection import Note, shares
from ..._warnings import muted
from ..checks import DEFAULT_TOLERANCE, Delta, Numbers, each_image, numbers
from ..constraint import Constraint
from ..frames import Windows
from ..storage import Fields
from ..target import Target
from .segments import (
    CELLS,
    ColourModel,
    Group,
    Segments,
    as_rgb,
    group_labels,
    merged,
    name_of,
    resize,
    within,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Function = Callable[[Tensor], Tensor | np.ndarray]

_LEAST_DELTA = 0.02  # of the default. 0.16 / m would be out of reach for a model with 150 classes
# The size of the pictures that steering needs, and the noise level at which it stops. After that,
# it would tint the picture or fool a network, and no longer change the layout.
_BY_COLOURS, _BY_MODEL, _BY_FUNCTION = (24, 0.78), (256, 0.5), (256, 0.01)
_TRIALS = ((3, 64), (3, 224), (3, 32), (1, 28), (1, 32))  # channels and sides of trial pictures

_CONTRAST = 0.35  # the RMS change of the pixels, for each unit of share that has to move
_SHIFT = 1 / 24  # of the shorter side
_GRADIENT_SCALE = 1024.0  # keeps a backward pass in float16 from underflowing
# Temperatures of a colour model: a low one counts cells, and a high one reaches beyond borders.
_COUNTING, _REACHING = 0.7, 2.0


class FeatureTarget(Target):
    """The images for which `function` gives shares within `delta` of `shares`. Immutable.

    It steers by the function's gradient if there is one; `constrain(..., tries=n)` helps either
    way. There is no hard guarantee: an image outside the band is returned with a warning.

    Args:
        function: maps images (N, C, H, W) in [0, 1] to shares (N, m), such as a `Segmenter`.
        shares: m numbers, which are scaled to a sum of one. Or a dict such as `{"sky": 0.3}`, by
            the function's `names`: the classes that it leaves out make up one more share, the rest.
        delta: a number, one for each share, or a percentage of each such as "10%". None stands for
            0.16 / m, and at least 0.02.
    """

    saved_format = "diffusers-vdelta feature target"

    def __init__(
        self, function: Function, shares: Numbers | Mapping[Group, float], delta: Delta = None
    ):
        _check_callable(function)
        names = tuple(map(str, getattr(function, "names", ())))
        count = len(names)
        if isinstance(shares, Mapping):
            w, groups = _by_name(shares, names)
            names = tuple(name_of(group, names) for group in [*shares, None][: len(w)])
        else:
            w = _checked(shares)
            groups = torch.arange(len(w))
        if count not in (0, len(groups)):
            raise ValueError(
                f"There are {len(w)} shares for the function's {count} classes. Give one for each, "
                f"or a dict such as {{{names[0]!r}: 0.3}}."
            )
        if len(w) < 2 or not w.any():
            raise ValueError(
                "shares must have two numbers or more, not all zero. For one quantity q, give q "
                "and 1 - q."
            )
        default = max(DEFAULT_TOLERANCE / len(w), _LEAST_DELTA)
        super().__init__(w / w.sum(), default if delta is None else delta)
        if isinstance(function, Segments):
            self.min_size, self.steers_until = _BY_COLOURS if function.colours else _BY_MODEL
        else:
            self.min_size, self.steers_until = _BY_FUNCTION
            _try_out(function, len(groups))
        self.function, self.names, self._groups = function, names, tuple(groups.tolist())

    @classmethod
    def from_image(
        cls, image: ImageLike, function: Function, delta: Delta = None
    ) -> "FeatureTarget":
        """The shares that `function` finds in `image`."""
        return cls.from_images([image], function, delta)

    @classmethod
    def from_images(
        cls, images: ImageLike | Iterable[ImageLike], function: Function, delta: Delta = None
    ) -> "FeatureTarget":
        """The mean shares of a folder, a batch or an iterable, read one at a time."""
        _check_callable(function)
        with torch.no_grad():
            each = (_call(function, working(read(one).x)) for one in each_image(images))
            found = [_check_found(w).cpu() for w in each]
        if not found:
            raise ValueError("There are no images to take the shares from. Pass at least one.")
        return cls(function, torch.cat(found).double().mean(0), delta)

    def bind(self, like: Tensor) -> Constraint:
        return FeatureConstraint(self.function, self._groups, self.w_ref, self.delta)

    def to_fields(self) -> Fields:
        raise ValueError(
            "A FeatureTarget cannot be saved, since its function is code. Keep its w_ref and "
            "delta, and make it again. A wrapped scheduler can be saved after unwrap()."
        )

    def draw(self, axis: "Axes") -> None:
        super().draw(axis)
        self._name_bars(axis)

    def draw_deviation(self, axis: "Axes", x: Tensor) -> None:
        super().draw_deviation(axis, x)
        self._name_bars(axis)

    def _name_bars(self, axis: "Axes") -> None:
        if 0 < len(self.names) <= 12:
            axis.set_xticks(range(len(self.names)), self.names, rotation=30)

    def __repr__(self) -> str:
        rounded = [round(share, 3) for share in self.w_ref.tolist()]
        shown = dict(zip(self.names, rounded, strict=True)) if self.names else rounded
        return self._printed({"function": self.function, "shares": shown, "delta": self.delta})


def _checked(shares: Numbers) -> Tensor:
    w = numbers(shares, "shares")
    if w.ndim != 1 or not (w.isfinite().all() and (w >= 0).all()):
        raise ValueError(
            "shares must be a list of numbers that are neither negative nor NaN, such as "
            f'[0.3, 0.7], or a dict such as {{"sky": 0.3}}; got {shares!r:.60}.'
        )
    return w


def _by_name(shares: Mapping[Group, float], names: tuple[str, ...]) -> tuple[Tensor, Tensor]:
    """The shares, with one more for any other classes, and the share that each class is in."""
    if not names:
        raise ValueError(
            "shares has names, but the function has none. Use a Segmenter, give the function an "
            "attribute names, or pass the shares as a list."
        )
    w, groups = _checked([*shares.values()]), group_labels([*shares], names)
    if groups.max() < len(w):
        return w, groups
    if w.sum() > 1 + 1e-6:
        raise ValueError(
            f"The shares sum to {w.sum():g}, which is more than the whole picture. Give fractions, "
            "such as 0.3 for thirty per cent."
        )
    return torch.cat([w, (1 - w.sum(0, keepdim=True)).clamp_min(0)]), groups


# Calling the user's function, and checking what it returns


def _check_callable(function: object) -> None:
    if not callable(function):
        raise TypeError(
            "function must map images (N, C, H, W) to shares (N, m), as a Segmenter does; got "
            f"{function!r:.60}."
        )


class BadShares(ValueError):
    """The function has returned something other than shares."""


def _call(function: Function, x: Tensor, count: int | None = None) -> Tensor:
    """The `count` shares of each of the images `x`, scaled to a sum of one. Bad ones are NaN."""
    try:
        result = function(x.to(torch.float32, copy=True))  # it may work in place
    except RuntimeError as error:
        if not x.requires_grad or isinstance(error, torch.OutOfMemoryError):
            raise
        # NumPy, for one, refuses a tensor with a gradient.
        result = function(x.detach().to(torch.float32, copy=True))
    w = result
    if not isinstance(w, Tensor):
        with suppress(TypeError, ValueError, RuntimeError):
            w = torch.as_tensor(np.array(w, dtype=np.float64))
    if not isinstance(w, Tensor) or w.ndim != 2 or len(w) != len(x) or w.shape[1] < 2:
        found = f"shape {tuple(w.shape)}" if isinstance(w, Tensor) else type(w).__name__
        raise BadShares(
            f"function must return shares of shape (N, m), with m ≥ 2; for {len(x)} image(s) it "
            f"returned {found}. Average over the pixels; for one quantity q, return q and 1 - q."
        )
    if count not in (None, w.shape[1]):
        raise BadShares(
            f"function returns {w.shape[1]} shares for each image, but the target has {count}. "
            "Give one share for each of the function's."
        )
    w = upload(w, x)
    return shares(w.clamp_min(0).where(w > -1e-4, torch.nan))  # 1 - q may round to below zero


def _check_found(w: Tensor) -> Tensor:
    """Raise unless `_call` has found shares in every image."""
    if not (w.sum(1) > 0).all():
        raise BadShares(
            "function returned NaN, infinity, a negative share or nothing but zeros. Turn logits "
            "into shares with softmax, keep divisors above zero, and run a model in float32."
        )
    return w


@torch.no_grad()
def _try_out(function: Function, count: int) -> None:
    """Raise if `function` returns bad shares for every trial picture that it takes.

    One that takes none of them, as for their size or device, is checked when it is first used.
    """
    generator, faults = torch.Generator().manual_seed(0), []
    images = 3 if count == 2 else 2  # so that (m, N) does not pass for (N, m)
    for channels, side in _TRIALS:
        x = resize(torch.rand(images, channels, 8, 8, generator=generator), (side, side))
        try:
            _check_found(_call(function, x, count))
        except BadShares as fault:
            faults.append(fault)
        except Exception:
            continue
        else:
            return
    if faults:
        raise faults[0]


# Steering


class FeatureConstraint(Constraint):
    """Steers by a function's shares, in a way that changes what a person sees.

    A network's plain gradient is a faint, fine pattern that changes its verdict and nothing else.
    So every gradient is smoothed. For segments, the step is sized by the area that has to change,
    not by how little would fool the model. Its direction comes from their `ColourModel` if they
    have one, and otherwise from the picture and a mirrored, shifted copy, whose faint patterns do
    not agree.

    `groups` has, for each of the function's shares, the index of the share that it adds to.
    """

    def __init__(self, function: Function, groups: tuple[int, ...], w_ref: Tensor, delta: Tensor):
        super().__init__(w_ref, delta, "FeatureTarget")
        self._function, self._groups = function, groups

    def statistics(self, x: Tensor) -> Tensor:
        return self._merged(_call(self._function, x, len(self._groups)))

    def _merged(self, w: Tensor) -> Tensor:
        return merged(w, torch.tensor(self._groups), self.w_ref.shape[-1])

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
        coarse = resize(gradient, within(gradient, max(CELLS)))
        return resize(coarse, (gradient.shape[2], gradient.shape[3]))

    def steer(self, x: Tensor, mask: Tensor | None = None) -> Tensor:
        segments = self._function
        if not isinstance(segments, Segments):
            return super().steer(x, mask)
        with torch.inference_mode(False), torch.enable_grad():
            picture = x.detach().clone()
            if segments.colours:
                wanted, direction = self._by_colours(picture, segments.colours)
            else:
                wanted, direction = self._by_model(picture, segments.batch_size)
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
        wanted = self._wanted(self.observe(x))
        shift, directions = round(_SHIFT * min(x.shape[2:])), []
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
