"""`Target`, the base class of every kind of target, and `JointTarget`, which `a & b` gives."""

import io
import math
from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from importlib import import_module
from itertools import permutations
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar, Literal, NamedTuple, NoReturn, TypeVar

import torch
from torch import Tensor

from .._device import exact
from .._files.images import Strips
from .._files.writing import PathLike, atomic, read_json
from .._projection import Metrics, error_bound
from . import storage
from .checks import Delta, Numbers, check_version, read_band
from .constraint import Constraint
from .mask import Mask
from .storage import Fields, Value, restore

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Kind = TypeVar("Kind", bound="Target")

_KINDS: dict[str, type["Target"]] = {}  # by saved format. A kind is added when it is defined
_BUILT_IN = {  # the module to import for each of these formats, when it is first needed
    "diffusers-vdelta target": ".block.target",
    "diffusers-vdelta histogram target": ".histogram.target",
    "diffusers-vdelta clip target": ".clip.target",
}


class Target(Value):
    """Base class for targets: the images whose `statistics` are within `delta` of `w_ref`.

    A new kind passes its band to this constructor and defines `statistics`. It is then steered
    by gradient, logged, measured, joined with `&`, used in a `ClipTarget`, saved and compared like
    any other. If it also defines `correct`, finished images are put in the band; otherwise they
    are returned with a warning when they are outside it.

    The attributes that the constructor sets describe the target, and cannot change afterwards.

    Args:
        w_ref: the reference shares, (m,) or (K, m). Each row sums to one.
        delta: their tolerance: a number, one for each share, or a percentage of each such as
            "10%". None stands for 0.16 / m.
    """

    # What a new kind defines. All but the band and `statistics` is optional.

    w_ref: Tensor
    delta: Tensor
    has_gradient = True  # set it to False if `statistics` has none
    min_size = 0  # the shorter side of the pictures that steering must show it; 0 for thumbnails
    steers_until = 0.0  # the noise level σ / (α + σ) below which it no longer steers

    def __init__(self, w_ref: Numbers, delta: Delta = None):
        self.w_ref, self.delta = read_band(w_ref, delta)

    def statistics(self, x: Tensor) -> Tensor:
        """The shares of images (N, C, H, W) in [0, 1], as (N, m) or (N, K, m) like `w_ref`.

        It is given images of any size, on any device, in float32 or float64.
        """
        if type(self).bind is Target.bind:
            raise NotImplementedError(f"{type(self).__name__} must define statistics(x).")
        return self.bind(x).statistics(x)

    def correct(self, x: Tensor, mask: Tensor | None = None) -> Tensor:
        """Optional: finished images, brought into the band with some room left for rounding.

        `mask` is (N, 1, H, W) or None. Pixels where it is 0 are put back afterwards.
        """
        raise NotImplementedError(f"{type(self).__name__} has no correct(x, mask). Use enforce.")

    def bind(self, like: Tensor) -> Constraint:
        """The constraint for images with the size, dtype and device of `like`."""
        if not hasattr(self, "w_ref"):
            raise TypeError(
                f"{type(self).__name__} has no band. Call super().__init__(w_ref, delta) in its "
                "constructor."
            )
        return _Plain(self)

    # The rest has defaults that follow from the above. The built-in kinds override some of it.

    window = 1  # the band holds for the mean over so many frames
    is_clip = False  # whether a batch of images counts as the frames of one video
    has_keyframes = False  # whether it differs from frame to frame
    correction_order: ClassVar[int] = 0  # of joined targets, the highest is corrected last
    _follows = False  # whether each frame's target is that frame of another video

    def __and__(self, other: "Target") -> "JointTarget":
        """The target of the images that are in both bands."""
        return JointTarget(self, other)

    def lerp(self: Kind, other: Kind, t: float) -> Kind:
        """The target that lies the part `t` of the way to `other`, for keyframes.

        By default `w_ref` and `delta` are blended, and all else must be equal.
        """
        ours, theirs = self._attributes, other._attributes
        same = {
            name: storage.comparable(value) == storage.comparable(theirs.get(name))
            for name, value in ours.items()
        }
        (w_ref, delta), ends = self._band_of(), other._band_of()
        check_alike({**same, "w_ref": w_ref.shape == ends[0].shape, "delta": True})
        band = {"w_ref": w_ref.lerp(ends[0], t), "delta": delta.lerp(ends[1], t)}
        return restore(type(self), ours | band)

    def narrowed(self: Kind, factor: float) -> Kind:
        """A band of one frame with `factor` times its δ, which leaves room for lossy encoding."""
        if "delta" not in self._attributes:
            return self
        return restore(type(self), self._attributes | {"delta": self._band_of()[1] * factor})

    def reading(self, image: Strips, transparent: Mask | None) -> "Reading":
        """One image's shares and metrics, for `vdelta score`."""
        own = self.bind(x := image.rows(0, image.size[0]))
        own.transparent = transparent
        w = own.observe(x).detach()
        w_ref, delta = exact(own.w_ref[0]), exact(own.delta[0])
        return Reading(own.metrics(w), exact(w[0]), w_ref, delta, x.mean().item())

    @property
    def reads(self) -> Literal["pixels", "latents", "batch"]:
        """What the target describes: each image's pixels, its latents, or the batch as a whole."""
        return "pixels" if self.latent_channels is None else "latents"

    @property
    def latent_channels(self) -> int | None:
        """For a target on latents, their number of channels."""
        return None

    @property
    def has_correction(self) -> bool:
        """Whether finished images can be put in the band. A kind with its own `bind` says so."""
        return type(self).correct is not Target.correct

    @property
    def parts(self) -> tuple["Target", ...]:
        """The targets that `&` has joined into this one, or else itself."""
        return (self,)

    def each_frame(self, frames: int, length: int | None = None) -> list["Target"]:
        """The targets of `frames` pictures that are spread evenly over a clip of `length`."""
        return [self] * frames

    def tracks(self, frames: int, length: int | None = None) -> list["Track"]:
        """`each_frame`, taken apart into its bands."""
        return [Track([self] * frames, 1)]

    # Saving. A kind whose attributes JSON cannot hold overrides `to_fields` and `from_fields`.

    saved_format: ClassVar[str]  # by default, the module and the name of the class
    saved_version: ClassVar[int] = 1

    def to_dict(self) -> Fields:
        """The saved form: the kind's format and version, and its fields."""
        return {"format": self.saved_format, "version": self.saved_version, **self.to_fields()}

    @classmethod
    def from_dict(cls, data: object) -> "Target":
        """A target of any kind that has been defined, from its saved form."""
        if not isinstance(data, dict) or not isinstance(data.get("format"), str):
            raise ValueError('it lacks a "format". Write targets with their method save.')
        kind = _kind_of(data["format"], cls)
        check_version(data.get("version"), kind.saved_version)
        return kind.from_fields(data)

    def save(self, path: PathLike) -> None:
        """Write versioned JSON."""
        storage.write(path, self.to_dict())

    @classmethod
    def load(cls: type[Kind], path: PathLike) -> Kind:
        """Read what `save` wrote. `Target.load` reads any kind, and each part's class `a & b`."""
        data = read_json(path)
        try:
            target = cls.from_dict(data)
        except (ValueError, TypeError, RecursionError) as error:
            raise ValueError(f"Cannot load the target in {path}: {error}") from error
        if not any(isinstance(one, cls) for one in (target, *target.parts)):
            found = type(target.parts[0]).__name__
            raise ValueError(f"{path} holds no {cls.__name__}. Read it with {found}.load.")
        return target  # type: ignore[return-value]

    def __reduce__(self) -> tuple[object, ...]:
        with suppress(ValueError):
            return self.from_dict, (self.to_dict(),)
        return restore, (type(self), self._attributes)

    _from_dict = from_dict  # the name in the pickles of earlier releases

    # Drawing

    def plot(self, path: PathLike | None = None) -> "Figure":
        """Draw what the target asks for. Returns the Matplotlib figure, and saves it to `path`."""
        from matplotlib.figure import Figure

        figure = Figure(figsize=(4.5, 4), layout="constrained")
        self.draw(figure.subplots())
        if path is not None:
            with atomic(path) as partial:
                figure.savefig(partial, format=Path(path).suffix[1:] or "png")
        return figure

    def draw(self, axis: "Axes") -> None:
        """Show what the target asks for."""
        axis.set_xlabel(type(self).__name__)
        if hasattr(self, "w_ref"):
            draw_shares(axis, *self._band_of())

    def draw_deviation(self, axis: "Axes", x: Tensor) -> None:
        """Show how far one image, (1, C, H, W) in [0, 1], is from the target."""
        own = self.bind(x)
        draw_shares(axis, own.w_ref, own.delta, own.observe(x).detach())

    def _repr_png_(self) -> bytes:
        """What a notebook shows."""
        self.plot().savefig(png := io.BytesIO(), format="png")
        return png.getvalue()

    # Private

    def _band_of(self) -> tuple[Tensor, Tensor]:
        """`w_ref` and `delta`, checked: a dataclass, for one, sets them without the constructor."""
        return read_band(self.w_ref, getattr(self, "delta", None))

    def _error_bound(self) -> float:
        """The paper's mδ, which E_block cannot pass in the band. NaN if the kind hides its band."""
        return error_bound(self._band_of()[1]) if "w_ref" in vars(self) else math.nan

    def _freeze(self: Kind) -> Kind:
        if "w_ref" in vars(self):
            self._band_of()
        return super()._freeze()

    def __init_subclass__(cls) -> None:
        for name in {"statistics", "correct"} & vars(cls).keys():
            is_inherited = cls.bind is not Target.bind and "bind" not in vars(cls)
            if is_inherited and getattr(super(cls, cls), name) is getattr(Target, name):
                raise TypeError(
                    f"{cls.__name__} inherits a Constraint that would not call its {name}. "
                    "Subclass Target itself, or override bind too."
                )
        if "saved_format" not in vars(cls):
            cls.saved_format = f"{cls.__module__}.{cls.__qualname__}"
        _KINDS[cls.saved_format] = cls


Targets = Target | Sequence[Target | None]  # in a list, None leaves its image alone


class Track(NamedTuple):
    """One band along a clip: a target for each frame, held for the mean over `window` frames."""

    targets: list["Target"]
    window: int


@dataclass
class Reading:
    """One image against one band. Shares are (K, m), and brightness is the mean value."""

    metrics: Metrics
    w: Tensor
    w_ref: Tensor
    delta: Tensor
    brightness: float
    target_brightness: float | None = None  # None where exposure is free
    blocks: object = None  # the partition that says where the shares lie, if they lie anywhere
    is_exposed: bool = True  # whether the brightness is the target's, as nearly as that asks
    has_tolerance: bool = False  # whether the target states how nearly


class _Plain(Constraint):
    """The constraint of a kind that has no `bind` of its own."""

    def __init__(self, target: Target):
        super().__init__(*target._band_of(), type(target).__name__)
        self._target = target

    @property
    def has_correction(self) -> bool:
        return self._target.has_correction

    def statistics(self, x: Tensor) -> Tensor:
        return self._target.statistics(x)

    def correct(self, x: Tensor, mask: Tensor | None = None) -> Tensor:
        return self.guarded("correct", x, mask, of=self._target)


class JointTarget(Target):
    """The images that are in the band of every one of `parts`. Make one with `a & b`."""

    saved_format = "diffusers-vdelta joint target"
    saved_version = 2
    _PAIR = ("diffusers-vdelta histogram target", "diffusers-vdelta target")  # all of version 1

    def __init__(self, *targets: Target):
        for one in targets:
            if not isinstance(one, Target) or one.reads == "batch":
                raise TypeError(f"& joins targets that describe each image; got {one!r:.60}.")
        if len({one.latent_channels for one in targets}) > 1:
            raise ValueError(
                "A target on latents can be joined only with another on the same latents. Make "
                "the blocks with BlockTarget.from_image."
            )
        parts = [part for one in targets for part in one.parts]
        self._parts = tuple(sorted(parts, key=lambda p: (p.correction_order, p.saved_format)))
        self.has_gradient = any(part.has_gradient for part in parts)
        self.min_size = max(part.min_size for part in parts)
        self.steers_until = min(part.steers_until for part in parts)
        self.window = max(part.window for part in parts)
        self.is_clip = any(part.is_clip for part in parts)
        self.has_keyframes = any(part.has_keyframes for part in parts)
        self._follows = any(part._follows for part in parts)

    @property
    def parts(self) -> tuple[Target, ...]:
        return self._parts

    def _parts_of(self, saved_format: str) -> list[Target]:
        """Those of a built-in kind, or of a subclass, and clips of them."""
        kind = _kind_of(saved_format, Target)
        found = [p for p in self.parts if isinstance(p.tracks(2)[0].targets[0], kind)]
        if not found:
            raise AttributeError(f"This joined target has no {kind.__name__}. Look at its parts.")
        return found

    @property
    def histogram(self) -> Target:
        """The first part that is a `HistogramTarget`."""
        return self._parts_of(self._PAIR[0])[0]

    @property
    def blocks(self) -> Target:
        """The last part that is a `BlockTarget`."""
        return self._parts_of(self._PAIR[1])[-1]

    @property
    def w_ref(self) -> NoReturn:  # type: ignore[override]
        raise AttributeError("A joined target has no one band. Look at its parts.")

    delta = w_ref

    def statistics(self, x: Tensor) -> Tensor:
        """(N, all shares): those of each part in turn."""
        return torch.cat([part.statistics(x).flatten(1) for part in self.parts], 1)

    def bind(self, like: Tensor) -> Constraint:
        raise TypeError("A joined target has no one constraint. Bind each of its parts.")

    @property
    def latent_channels(self) -> int | None:
        return self.parts[0].latent_channels

    @property
    def has_correction(self) -> bool:
        return any(part.has_correction for part in self.parts)

    def lerp(self, other: "JointTarget", t: float) -> "JointTarget":
        check_alike({"their parts": [*map(type, self.parts)] == [*map(type, other.parts)]})
        faults = []
        for ends in permutations(other.parts):  # two of one kind may be joined in either order
            if [*map(type, ends)] == [*map(type, self.parts)]:
                try:
                    pairs = zip(self.parts, ends, strict=True)
                    return JointTarget(*(a.lerp(b, t) for a, b in pairs))
                except ValueError as error:
                    faults.append(error)
        raise faults[0]

    def narrowed(self, factor: float) -> "JointTarget":
        return JointTarget(*(part.narrowed(factor) for part in self.parts))

    def _error_bound(self) -> float:
        return sum(part._error_bound() for part in self.parts)

    def each_frame(self, frames: int, length: int | None = None) -> list[Target]:
        each = zip(*(part.each_frame(frames, length) for part in self.parts), strict=True)
        return [JointTarget(*parts) for parts in each]

    def tracks(self, frames: int, length: int | None = None) -> list[Track]:
        tracks = [track for part in self.parts for track in part.tracks(frames, length)]
        return sorted(tracks, key=lambda track: track.targets[0].correction_order)

    def to_fields(self) -> Fields:
        saved = [part.to_dict() for part in self.parts]
        if tuple(part["format"] for part in saved) == self._PAIR:
            return {"version": 1, "histogram": saved[0], "blocks": saved[1]}
        return {"parts": saved}

    @classmethod
    def from_fields(cls, data: Fields) -> "JointTarget":
        is_pair = data["version"] == 1
        storage.check_fields(data, ["histogram", "blocks"] if is_pair else ["parts"])
        saved = [data["histogram"], data["blocks"]] if is_pair else data["parts"]
        if not isinstance(saved, list) or len(saved) < 2:
            raise ValueError('"parts" must be a list of two or more targets.')
        return cls(*map(Target.from_dict, saved))

    def draw(self, axis: "Axes") -> None:
        for part, own in zip(self.parts, _panels(axis, len(self.parts)), strict=True):
            part.draw(own)

    def draw_deviation(self, axis: "Axes", x: Tensor) -> None:
        for part, own in zip(self.parts, _panels(axis, len(self.parts)), strict=True):
            part.draw_deviation(own, x)

    def _identity(self) -> Hashable:
        return frozenset((type(part), part._identity()) for part in self.parts)

    def __reduce__(self) -> tuple[object, ...]:
        return JointTarget, self.parts

    def __repr__(self) -> str:
        return " & ".join(map(repr, self.parts))


def check_alike(same: dict[str, bool]) -> None:
    """For `lerp`: `same` says of each argument whether the two targets agree in it."""
    if names := [name for name, equal in same.items() if not equal]:
        raise ValueError(f"they differ in {' and '.join(names)}")


def _kind_of(name: str, asked: type[Target]) -> type[Target]:
    """The class that reads the format `name`. A subclass reads what its parents have saved."""
    if any(vars(parent).get("saved_format") == name for parent in asked.__mro__):
        return asked
    if name not in _KINDS and name in _BUILT_IN:
        import_module(_BUILT_IN[name], __package__)
    if name in _KINDS:
        return _KINDS[name]
    module, _, own = name.rpartition(".")
    for known, kind in reversed(_KINDS.items()):  # a script is __main__ only while it is run
        if known.endswith(f".{own}") and "__main__" in (module, kind.__module__):
            return kind
    raise ValueError(
        f'no kind of target has the "format" {name!r:.80}. Import the module that defines it first.'
    )


def draw_shares(axis: "Axes", w_ref: Tensor, delta: Tensor, w: Tensor | None = None) -> None:
    """A bar for each reference share, with its tolerance, and a dot for each of the shares `w`."""
    w_ref, delta = w_ref.flatten().cpu(), delta.flatten().cpu()
    places, reach = range(len(w_ref)), torch.stack([w_ref, 1 - w_ref]).minimum(delta).clamp_min(0)
    axis.bar(places, w_ref.numpy(), yerr=reach.numpy(), color="0.8", label="w_ref ± δ")
    if w is not None:
        axis.plot(places, w.flatten().cpu().numpy(), "o", color="tab:red", label="the image")
    axis.locator_params("x", integer=True)
    axis.set_ylabel("share")
    axis.legend(fontsize="x-small")


def _panels(axis: "Axes", count: int) -> list["Axes"]:
    """Divide `axis` from top to bottom."""
    axis.set_axis_off()
    height = 1 / (1.5 * count - 0.5)
    return [axis.inset_axes((0, 1 - (1.5 * i + 1) * height, 1, height)) for i in range(count)]


_restore = restore  # the name in the pickles of earlier releases
