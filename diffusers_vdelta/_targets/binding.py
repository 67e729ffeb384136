"""One target, or one for each image, bound to a batch."""

import math
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from .._projection import Metrics, Note
from .constraint import Constraint, Unconstrained, Wraps, is_built_in
from .driver import Bands, BoundTarget
from .frames import Store
from .mask import Mask
from .target import Target, Targets, Track
from .windows import Windows

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class _NoTarget(Target):
    """Stands for None in a list, so that the rest of the package has a target for each image."""

    steers_until = math.inf

    def __init__(self) -> None:
        """It has no band."""

    def bind(self, like: Tensor) -> Constraint:
        return Unconstrained()

    def draw(self, axis: "Axes") -> None:
        axis.text(0.5, 0.5, "no target", ha="center", va="center")
        axis.set_axis_off()

    def draw_deviation(self, axis: "Axes", x: Tensor) -> None:
        self.draw(axis)

    def __reduce__(self) -> str:  # type: ignore[override]
        return "NO_TARGET"  # so that it stays the only one

    def __repr__(self) -> str:
        return "None"


NO_TARGET = _NoTarget()


def as_list(target: object) -> list[Target]:
    """The one target or those of a list, checked, and with `NO_TARGET` in place of None."""
    given = [target]
    if isinstance(target, list | tuple):
        given = [NO_TARGET if one is None else one for one in target]
    targets = [one for one in given if isinstance(one, Target)]
    if not given or len(targets) < len(given):
        raise TypeError(
            "target must be a BlockTarget, a HistogramTarget or another Target, or a list with one "
            f"or None for each image; got {target!r:.60}. Make one with BlockTarget.from_image."
        )
    reads = {one.reads for one in targets if one is not NO_TARGET}
    if "batch" in reads and isinstance(target, list | tuple):
        raise TypeError("A ClassTarget describes the whole batch. Pass it alone, outside a list.")
    if len(reads) > 1:
        raise ValueError("The list mixes latent and pixel targets. Use one kind in a batch.")
    return targets


def first(target: object) -> Target:
    """The target, or the first of a list that is not None. All of those read the same thing."""
    return next((one for one in as_list(target) if one is not NO_TARGET), NO_TARGET)


def is_latent(target: object) -> bool:
    return first(target).reads == "latents"


def for_each(target: Targets, images: int) -> list[Target]:
    """A target for each of so many images or clips."""
    targets = as_list(target)
    if not isinstance(target, list | tuple):
        return targets * images
    if len(targets) != images:
        raise ValueError(
            f"There are {len(targets)} targets for a batch of {images} images. Pass one target "
            "or None for each image (num_images_per_prompt included), or a single one outside a "
            "list. To hold two targets in one image, write histogram & blocks."
        )
    return targets


def bind(
    target: Targets,
    x: Tensor,
    frames: int = 1,
    returned_frames: int | None = None,
    wraps: Wraps = (False, False),
) -> BoundTarget:
    """Prepare `target` for batches like `x`, which holds clips of `frames` images each.

    `returned_frames` is the length of the clips that those stand for, if it is known. Along the
    axes that `wraps` names, corrections run on across the edge, so that a tile stays seamless.
    If pixels have two or four channels, the last is alpha.
    """
    clips = [one.tracks(frames, returned_frames) for one in for_each(target, len(x) // frames)]
    if x.shape[1] in (2, 4) and not is_latent(target):
        return _WithAlpha(clips, x, wraps)
    return bind_tracks(clips, x, wraps)


def bind_tracks(
    clips: Sequence[Sequence[Track]],
    like: Tensor,
    wraps: Wraps = (False, False),
    transparent: Sequence[Mask | None] = (),
) -> BoundTarget:
    """A clip with a window is a group by itself. Other images are grouped where they can be.

    `transparent` has the empty pixels of each image. If those differ within a clip, its frames
    have no mean image, and each is held by itself.
    """
    bound: dict[Hashable, Constraint] = {}

    def bind_one(target: Target) -> Constraint:
        return target.bind(like if is_built_in(target.bind) else like.clone())

    def constraint_of(target: Target, mask: Mask | None) -> Constraint:
        if (key := (id(target), mask)) not in bound:
            bound[key] = one = Unconstrained() if mask and mask.ignored.all() else bind_one(target)
            one.has_gradient, one.bounded = target.has_gradient, target.reads != "latents"
            one.wraps, one.transparent = wraps, mask
        return bound[key]

    members: dict[Hashable, dict[int, list[Constraint]]] = {}
    sizes: dict[Hashable, list[int]] = {}
    ends: dict[Hashable, list[float]] = {}
    image = 0
    for clip, tracks in enumerate(clips):
        frames = len(tracks[0].targets)
        masks = transparent[image : image + frames] or [None] * frames
        windows = [track.window if len({*masks}) == 1 else 1 for track in tracks]
        for frame, mask in enumerate(masks):
            own = [constraint_of(track.targets[frame], mask) for track in tracks]
            until = [track.targets[frame].steers_until for track in tracks]
            alike = (mask, *until, *[one.group for one in own])
            key: Hashable = clip if max(windows) > 1 else alike
            members.setdefault(key, {})[image], sizes[key], ends[key] = own, windows, until
            image += 1

    groups = []
    for key, images in members.items():
        stacked = []
        for part, size in enumerate(sizes[key]):
            each = [own[part] for own in images.values()]
            if size == 1 and all([one is each[0] for one in each]):  # noqa: C419
                each = each[:1]
            stacked.append(each[0].stack(each, Windows(len(each), size)))
        groups.append(([*images], Bands(stacked, ends[key])))
    return BoundTarget(groups, like)


class _WithAlpha(BoundTarget):
    """For samples whose last channel is alpha, which is never changed.

    Steering sees the colour of every pixel, since transparency is not settled until the end.
    Measuring and the last correction leave out the transparent ones, as for a file.
    """

    def __init__(self, clips: Sequence[Sequence[Track]], like: Tensor, wraps: Wraps):
        super().__init__(bind_tracks(clips, like[:, :-1], wraps).groups, like)
        self._clips, self._wraps = clips, wraps

    def _visible(self, x: Tensor) -> BoundTarget:
        masks = Mask.transparent(None if x.is_meta else x[:, -1:], len(x))
        return bind_tracks(self._clips, x[:, :-1], self._wraps, masks)

    def measure(self, x: Tensor) -> Metrics:
        return self._visible(x).measure(x[:, :-1])

    def note(self, x: Tensor, y: Tensor) -> Note:
        return self._visible(x).note(x[:, :-1], y[:, :-1])

    def steer(self, x: Tensor, free: Tensor | None = None, level: float = math.inf) -> Tensor:
        return torch.cat([super().steer(x[:, :-1], free, level), x[:, -1:]], 1)

    def project(self, x: Tensor, level: float = math.inf) -> Tensor:
        return torch.cat([self._visible(x).project(x[:, :-1], level), x[:, -1:]], 1)

    def finish(
        self, x: Tensor, store: Store | None, free: Tensor | None = None, is_exact: bool = True
    ) -> Tensor:
        return torch.cat([self._visible(x).finish(x[:, :-1], store, free, is_exact), x[:, -1:]], 1)
