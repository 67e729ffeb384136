"""`FeatureTarget`: the paper's band over any function from images to shares."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..._files.images import ImageLike, read, working
from ..checks import DEFAULT_TOLERANCE, Delta, Numbers, numbers
from ..constraint import Constraint
from ..in_memory import each_image
from ..storage import Fields
from ..target import Target
from .constraint import FeatureConstraint
from .function import Function, call, check, try_out
from .names import Group, group_labels, name_of
from .segments import Segments

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LEAST_DELTA = 0.02  # of the default. 0.16 / m would be out of reach for a model with 150 classes
# The size of the pictures that steering needs, and the noise level at which it stops. After that,
# it would tint the picture or fool a network, and no longer change the layout.
_BY_COLOURS, _BY_MODEL, _BY_FUNCTION = (24, 0.78), (256, 0.5), (256, 0.01)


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
            try_out(function, len(groups))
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
            found = [
                check(call(function, working(read(one).x))).cpu() for one in each_image(images)
            ]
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
        shares = [round(share, 3) for share in self.w_ref.tolist()]
        shown = dict(zip(self.names, shares, strict=True)) if self.names else shares
        return self._printed({"function": self.function, "shares": shown, "delta": self.delta})


def _check_callable(function: object) -> None:
    if not callable(function):
        raise TypeError(
            "function must map images (N, C, H, W) to shares (N, m), as a Segmenter does; got "
            f"{function!r:.60}."
        )
