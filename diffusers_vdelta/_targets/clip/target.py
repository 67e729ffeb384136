"""`ClipTarget`: keyframes, and the number of frames whose mean is held."""

import bisect
import os
from collections.abc import Callable, Iterable, Mapping
from numbers import Integral
from typing import TYPE_CHECKING, Any

from torch import Tensor

from ..._files.formats import pictures_in
from ..._files.image_files import counting_order, image_files
from ..._files.images import ImageLike, read
from ..._files.writing import PathLike
from ..histogram.target import HistogramTarget
from ..storage import Fields, check_fields
from ..target import Target, Track

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _is_whole(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def _checked(keyframes: object) -> dict[int, Target]:
    given: Mapping[Any, Any] = keyframes if isinstance(keyframes, Mapping) else {0: keyframes}
    if not given:
        raise ValueError("keyframes is empty. Give one target, or {frame index: target}.")
    first_index, first = next(iter(given.items()))
    for index, one in given.items():
        if not _is_whole(index):
            raise TypeError(f"The index of a keyframe must be a whole number, got {index!r}.")
        if not isinstance(one, Target) or one.is_clip or one.reads == "batch":
            raise TypeError(
                "keyframes must be a target for single images, or a dict of those by frame index, "
                f"such as {{0: start, -1: end}}; got {one!r:.60}."
            )
        if one.reads == "latents":
            raise ValueError(
                "A keyframe describes pixels, and this one is on latents. Use "
                "BlockTarget.from_image."
            )
        if type(one) is not type(first):
            raise ValueError(
                f"Keyframes {first_index} and {index} are of different kinds, "
                f"{type(first).__name__} and {type(one).__name__}. Use one kind; to hold both, "
                "make every keyframe histogram & blocks."
            )
        try:
            if one is not first:
                first.lerp(one, 0.5)
        except ValueError as error:
            raise ValueError(
                f"There is nothing between keyframes {first_index} and {index}: {error}. Make them "
                "with the same arguments."
            ) from error
    return {int(index): given[index] for index in sorted(given, key=lambda i: (i < 0, i))}


def _made(make: Callable[[ImageLike], Target], frame: ImageLike) -> Target:
    """A black frame has no light to share out, so it may count as one grey level."""
    try:
        return make(frame)
    except ValueError:
        return make(read(frame).x.clamp_min(1 / 255))


class ClipTarget(Target):
    """A target for a video. Immutable.

    `keyframes` is one target, or `{frame index: target}`, where negative indices count from the
    end. Frames between two keyframes are interpolated; those beyond the outer ones hold them.

    The band holds for the mean over every run of `window` frames (the whole clip, if that is
    shorter). Above 1, things can move, and the correction changes slowly from frame to frame.
    """

    saved_format = "diffusers-vdelta clip target"
    saved_version = 2
    is_clip = True

    def __init__(self, keyframes: Target | Mapping[int, Target], window: int = 1):
        if not _is_whole(window) or window < 1:
            raise ValueError(f"window must be a whole number of frames from 1, got {window!r}.")
        self._keyframes, self.window = _checked(keyframes), int(window)
        self.has_keyframes = len(self._keyframes) > 1
        self.has_gradient, self.min_size = self._first.has_gradient, self._first.min_size
        self.steers_until = self._first.steers_until

    @classmethod
    def following(
        cls,
        video: PathLike | Iterable[ImageLike],
        make: Callable[[ImageLike], Target] = HistogramTarget.from_image,
        window: int = 1,
    ) -> "ClipTarget":
        """Hold each frame to the target that `make` gives for the same frame of `video`.

        `video` is a file, a folder of frames, or the frames. Its cuts and fades are followed.
        """
        if isinstance(video, str | os.PathLike):
            files = sorted(image_files(video), key=counting_order)
            video = (frame for file in files for frame in pictures_in(file))
        target = cls({i: _made(make, frame) for i, frame in enumerate(video)}, window)
        target._follows = True
        return target

    @property
    def _first(self) -> Target:
        return next(iter(self._keyframes.values()))

    @property
    def has_correction(self) -> bool:
        return self._first.has_correction

    @property
    def keyframes(self) -> dict[int, Target]:
        return dict(self._keyframes)

    def _placed(self, length: int) -> dict[int, Target]:
        if self._follows and length != len(self._keyframes):
            raise ValueError(
                f"The clip has {length} frame(s), and the video that it is to follow has "
                f"{len(self._keyframes)}. Cut them to the same frames."
            )
        placed: dict[int, Target] = {}
        for index, one in self._keyframes.items():
            if not -length <= index < length:
                raise ValueError(
                    f"Keyframe {index} is past the {'start' if index < 0 else 'end'} of the clip, "
                    f"which has {length} frame(s). Use an index from {-length} to {length - 1}; "
                    "-1 is always the last frame."
                )
            if placed.setdefault(index % length, one) != one:
                raise ValueError(
                    f"Keyframes {index % length} and {index} are the same frame in a clip of "
                    f"{length} frame(s). Leave one out, or pass all the frames of the clip."
                )
        return dict(sorted(placed.items()))

    def _length(self, frames: int, length: int | None) -> int:
        """A latent video has fewer frames than will be returned, and at least what keys need."""
        least = max(0, *self._keyframes) + 1 - min(0, *self._keyframes)
        return length or (max(frames, least) if frames > 1 else 1)

    def each_frame(self, frames: int, length: int | None = None) -> list[Target]:
        length = self._length(frames, length)
        placed = self._placed(length)
        keys, targets = [*placed], []
        for frame in range(frames):
            position = min(max(frame * (length - 1) / max(frames - 1, 1), keys[0]), keys[-1])
            after = bisect.bisect_left(keys, position)
            start, end = keys[max(after - 1, 0)], keys[after]
            t, a, b = (position - start) / max(end - start, 1), placed[start], placed[end]
            targets.append(a if t == 0 or a is b else b if t == 1 else a.lerp(b, t))
        return targets

    def tracks(self, frames: int, length: int | None = None) -> list[Track]:
        window = round(self.window * frames / self._length(frames, length))
        parts = zip(*(one.parts for one in self.each_frame(frames, length)), strict=True)
        return [Track([*targets], min(max(window, 1), frames)) for targets in parts]

    def _error_bound(self) -> float:
        return max(one._error_bound() for one in self._keyframes.values())

    def to_fields(self) -> Fields:
        keyframes = [{"frame": i, "target": one.to_dict()} for i, one in self._keyframes.items()]
        more = {"follows": True} if self._follows else {"version": 1}
        return {"window": self.window, "keyframes": keyframes, **more}

    @classmethod
    def from_fields(cls, data: Fields) -> "ClipTarget":
        check_fields(data, ["keyframes", "window"] + ["follows"] * (data.get("version", 1) > 1))
        keys = data["keyframes"]
        if not isinstance(keys, list) or not all(
            isinstance(key, dict) and key.keys() == {"frame", "target"} and _is_whole(key["frame"])
            for key in keys
        ):
            raise ValueError('"keyframes" must be a list of objects with a "frame" and a "target".')
        if len({key["frame"] for key in keys}) < len(keys):
            raise ValueError('"keyframes" names a frame twice.')
        target = cls(
            {key["frame"]: Target.from_dict(key["target"]) for key in keys}, data["window"]
        )
        target._follows = data.get("follows") is True
        return target

    def draw(self, axis: "Axes") -> None:
        self._first.draw(axis)

    def draw_deviation(self, axis: "Axes", x: Tensor) -> None:
        """From the first keyframe, since one image does not say where in a clip it belongs."""
        self._first.draw_deviation(axis, x)

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (self._keyframes, self.window), {"_follows": self._follows}

    def __repr__(self) -> str:
        if self._follows:
            return self._printed({"following": len(self._keyframes), "window": self.window})
        return f"ClipTarget({self._keyframes!r}, window={self.window})"
