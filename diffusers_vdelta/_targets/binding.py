"""One target, or one for each image, bound to a batch: what a run measures and steers with."""

import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import reduce
from itertools import islice
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import torch
from torch import Tensor

from .._projection import Metrics, Note, from_mass, join, to_mass
from .._warnings import gathered, numbered
from .constraint import Constraint, Unconstrained, Wraps, is_built_in
from .finishing import Observed, finish, project_in_turn
from .frames import Clip, Store, Windows
from .mask import Mask
from .target import Target, Targets, Track

if TYPE_CHECKING:
    from matplotlib.axes import Axes

T = TypeVar("T")
Read = Callable[[Constraint, Tensor], Tensor]  # (N, ...), from what that constraint observed


def bind(
    target: Targets,
    x: Tensor,
    frames: int = 1,
    returned_frames: int | None = None,
    wraps: Wraps = (False, False),
) -> "BoundTarget":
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
    start: int = 0,
) -> "BoundTarget":
    """A clip with a window is a group by itself. Other images are grouped where they can be.

    `transparent` has the empty pixels of each image. If those differ within a clip, its frames
    have no mean image, and each is held by itself. Warnings count the images from `start`.
    """
    bound: dict[Hashable, Constraint] = {}

    def constraint_of(target: Target, mask: Mask | None) -> Constraint:
        if (key := (id(target), mask)) not in bound:
            own = NO_TARGET if mask and mask.ignored.all() else target
            bound[key] = one = own.bind(like if is_built_in(own.bind) else like.clone())
            one.has_gradient, one.bounded = target.has_gradient, target.reads != "latents"
            one.wraps, one.transparent = wraps, mask
        return bound[key]

    members: dict[Hashable, dict[int, list[Constraint]]] = {}  # each image's constraints, by group
    settings: dict[Hashable, tuple[list[int], list[float]]] = {}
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
            members.setdefault(key, {})[start + image], settings[key] = own, (windows, until)
            image += 1

    groups = []
    for key, images in members.items():
        bands, (windows, until) = [], settings[key]
        for band, window in enumerate(windows):
            each = [own[band] for own in images.values()]
            if window == 1 and all([one is each[0] for one in each]):  # noqa: C419
                each = each[:1]
            bands.append(each[0].stack(each, Windows(len(each), window)))
        groups.append(Group([*images], bands, until))
    return BoundTarget(groups, like)


class Group(NamedTuple):
    """Some images of a batch, and the constraints that all hold on just those."""

    images: list[int]  # the numbers by which warnings name them
    bands: list[Constraint]
    steers_until: list[float]  # of each band

    def acting_at(self, level: float) -> list[Constraint]:
        pairs = zip(self.bands, self.steers_until, strict=True)
        return [one for one, until in pairs if level >= until]

    def numbered(self) -> AbstractContextManager[None]:
        # The compiler cannot follow context variables.
        return nullcontext() if torch.compiler.is_compiling() else numbered(self.images)


class BoundTarget:
    """A target, or a list of them, on batches of one shape.

    Images are (N, C, H, W) in [0, 1], with the frames of each clip together. `free` is
    (N or 1, 1, H, W) in [0, 1], and pixels where it is 0 come back bit for bit.
    """

    def __init__(self, groups: Sequence[Group], like: Tensor):
        self.shape, self.groups = like.shape, groups
        self.bands = [one for group in groups for one in group.bands]
        self._said: set[str] = set()  # a run binds once, and warns of each cause once
        if len(groups) > 1:
            start = groups[0].images[0]
            self._indices = [torch.tensor(one.images, device=like.device) - start for one in groups]
            self._order = torch.cat(self._indices).argsort()

    # Changing images

    def steer(self, x: Tensor, free: Tensor | None = None, level: float = math.inf) -> Tensor:
        """`x` moved towards the band, for one sampling step. Images in the band stay.

        A band whose `steers_until` is above the noise `level` is left out, here and in `project`.
        """
        results = []
        with self._gathered():
            for i, group in enumerate(self.groups):
                y, mask = self._share(x, i), None if free is None else self._share(free, i)
                with group.numbered():
                    for one in group.acting_at(level):
                        y = one.guarded("steer", y, mask)
                results.append(y)
        return self._in_order(results)

    def project(self, x: Tensor, level: float = math.inf) -> Tensor:
        """The paper's Π_δ, with no smoothing and no upper bound."""
        results = []
        with self._gathered():
            for i, group in enumerate(self.groups):
                y, bands = self._share(x, i), group.acting_at(level)
                with group.numbered():
                    if len(bands) > 1 and not x.is_meta:
                        y = project_in_turn(bands, y)
                    else:
                        for one in bands:
                            y = one.project(y)
                results.append(y)
        return self._in_order(results)

    def finish(
        self, x: Tensor, store: Store | None, free: Tensor | None = None, is_exact: bool = True
    ) -> Tensor:
        """`x` in the band as `store` rounds it and in 8 bits, or else a warning that says why."""
        results = []
        with self._gathered():
            for i, group in enumerate(self.groups):
                mask = None if free is None else self._share(free, i)
                frames = replace(Clip.of(self._share(x, i), store, mask), is_exact=is_exact)
                _, chunks = zip(*finish(group.bands, frames, group.images), strict=True)
                results.append(chunks[0] if len(chunks) == 1 else torch.cat(chunks))
        return self._in_order(results)

    def finish_latents(self, z: Tensor, dtype: torch.dtype) -> Tensor:
        """`finish` for signed latents, which will be stored in `dtype`."""
        mass = to_mass(z)
        finished = self.finish(mass, lambda p: to_mass(from_mass(p).to(dtype).to(p.dtype)))
        return torch.where(finished == mass, z, from_mass(finished))

    # Measuring

    def measure(self, x: Tensor) -> Metrics:
        """One value for each image."""
        return self.metrics(self.observe(x))

    def compare(self, x: Tensor, y: Tensor) -> tuple[Metrics, Metrics]:
        return self.measure(x), self.measure(y)

    def note(self, x: Tensor, y: Tensor) -> Note:
        """`compare`, with as much as possible left until the log is read. It keeps no image."""
        notes = []
        with self._gathered():
            for i, group in enumerate(self.groups):
                pair = self._share(x, i), self._share(y, i)
                with group.numbered():
                    notes += [one.note(*pair) for one in group.bands]

        def read() -> tuple[Metrics, Metrics]:
            before, after = zip(*(note() for note in notes), strict=True)
            return self._merged(before), self._merged(after)

        return read

    def observe(self, x: Tensor, frames: slice = slice(None)) -> list[Tensor]:
        """What each of `bands` needs to know of `x`. One clip may come some `frames` at a time."""
        observed = []
        with self._gathered():
            for i, group in enumerate(self.groups):
                own = self._share(x, i)
                with group.numbered():
                    observed += [one.observe(own, frames) for one in group.bands]
        return observed

    def metrics(self, observed: Observed) -> Metrics:
        pairs = zip(self.bands, observed, strict=True)
        return self._merged([one.metrics(seen) for one, seen in pairs])

    def rows(self, observed: Observed, read: Read) -> list[Tensor]:
        """A row for each image, with what is `read` of each of its bands in turn."""
        each = [read(one, seen).flatten(1) for one, seen in zip(self.bands, observed, strict=True)]
        rows: dict[int, Tensor] = {}
        for group, own in zip(self.groups, self._by_group(each), strict=True):
            rows.update(zip(group.images, torch.cat(own, 1), strict=True))
        return [rows[image] for image in sorted(rows)]

    # From the batch to its groups, and back

    def _gathered(self) -> AbstractContextManager[None]:
        return nullcontext() if torch.compiler.is_compiling() else gathered(self._said)

    def _share(self, x: Tensor, group: int) -> Tensor:
        """The images of that group. A batch of one stands for all."""
        return x if len(self.groups) == 1 or len(x) == 1 else x[self._indices[group]]

    def _in_order(self, each: Sequence[Tensor]) -> Tensor:
        """The batch, from the images of each group."""
        return each[0] if len(each) == 1 else torch.cat([*each])[self._order]

    def _by_group(self, each: Iterable[T]) -> list[list[T]]:
        """Divide up what there is one of for each of `bands`."""
        waiting = iter(each)
        return [[*islice(waiting, len(group.bands))] for group in self.groups]

    def _merged(self, each: Iterable[Metrics]) -> Metrics:
        """The metrics of the batch, from those of each of `bands`."""
        joined = [reduce(join, own) for own in self._by_group(each)]
        return Metrics(*map(self._in_order, zip(*joined, strict=True)))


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


# Lists of targets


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
