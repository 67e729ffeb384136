"""`ClipTarget`: keyframes, and the number of frames whose mean is held."""

import bisect
from collections.abc import Hashable, Mapping, Sequence
from numbers import Integral
from typing import TYPE_CHECKING, Any, ClassVar

from torch import Tensor

from ..binding import bind
from ..block.target import BlockTarget
from ..histogram.target import HistogramTarget
from ..joint.target import JointTarget
from ..stored import StoredTarget
from ..target import Constraint, Target
from .blend import between, differences
from .constraint import ClipConstraint

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _is_whole(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def _checked(keyframes: Any) -> dict[int, Target]:
    given = keyframes if isinstance(keyframes, Mapping) else {0: keyframes}
    if not given:
        raise ValueError("keyframes is empty. Give one target, or {frame index: target}.")
    first_index, first = next(iter(given.items()))
    for index, one in given.items():
        if not _is_whole(index):
            raise TypeError(f"The index of a keyframe must be a whole number, got {index!r}.")
        if not isinstance(one, BlockTarget | HistogramTarget | JointTarget):
            raise TypeError(
                "keyframes must be a BlockTarget, a HistogramTarget, the two joined by &, or a "
                f"dict of those by frame index, such as {{0: start, -1: end}}; got {one!r:.60}."
            )
        if one._latent:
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
        if names := differences(first, one):
            raise ValueError(
                f"Keyframes {first_index} and {index} differ in {' and '.join(names)}, so there is "
                "nothing between them. Make them with the same arguments."
            )
    return {int(index): given[index] for index in sorted(given, key=lambda i: (i < 0, i))}


class ClipTarget(StoredTarget):
    """A target for a video. Immutable.

    `keyframes` is one target, or `{frame index: target}`, where negative indices count from the
    end. Frames between two keyframes are interpolated; those beyond the outer ones hold them.

    The band holds for the mean over every run of `window` frames (the whole clip, if that is
    shorter). Above 1, things can move, and the correction changes slowly from frame to frame.
    """

    __slots__ = ("_keyframes", "_length", "window")
    _keyframes: dict[int, Target]
    _length: int | None  # of the returned clips, once that is known
    window: int
    _FORMAT = "diffusers-vdelta clip target"
    _FIELDS: ClassVar = {"keyframes", "window"}

    def __init__(self, keyframes: Target | Mapping[int, Target], window: int = 1):
        if not _is_whole(window) or window < 1:
            raise ValueError(f"window must be a whole number of frames from 1, got {window!r}.")
        self._set(_checked(keyframes), int(window), None)

    def _set(self, keyframes: dict[int, Target], window: int, length: int | None) -> None:
        for name, value in (("_keyframes", keyframes), ("window", window), ("_length", length)):
            object.__setattr__(self, name, value)

    @property
    def keyframes(self) -> dict[int, Target]:
        return dict(self._keyframes)

    def _placed(self, length: int) -> dict[int, Target]:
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

    def _each_frame(self, frames: int, length: int) -> list[Target]:
        """For `frames` pictures that are spread evenly over a clip of `length`."""
        placed = self._placed(length)
        keys, targets = [*placed], []
        for frame in range(frames):
            position = min(max(frame * (length - 1) / max(frames - 1, 1), keys[0]), keys[-1])
            after = bisect.bisect_left(keys, position)
            start, end = keys[max(after - 1, 0)], keys[after]
            targets.append(
                between(placed[start], placed[end], (position - start) / max(end - start, 1))
            )
        return targets

    def _for_length(self, frames: int | None) -> Target:
        sized = object.__new__(ClipTarget)
        sized._set(self._keyframes, self.window, frames)
        return sized

    @property
    def _group(self) -> Hashable:
        return id(self._keyframes)

    @classmethod
    def _bind(cls, targets: Sequence["ClipTarget"], x: Tensor, frames: int) -> Constraint:
        clip = targets[0]  # a group has no other
        # A latent video has fewer frames than will be returned, and at least what the keys need.
        least = max(0, *clip._keyframes) + 1 - min(0, *clip._keyframes)
        length = clip._length or (max(frames, least) if frames > 1 else 1)
        each = clip._each_frame(frames, length)
        window = min(round(clip.window * frames / length), frames)
        return ClipConstraint(each, x, window) if window > 1 else bind(each * (len(x) // frames), x)

    def _to_fields(self) -> dict[str, Any]:
        keyframes = [{"frame": i, "target": one._to_dict()} for i, one in self._keyframes.items()]
        return {"window": self.window, "keyframes": keyframes}

    @classmethod
    def _from_fields(cls, data: dict[str, Any]) -> "ClipTarget":
        from ..kinds import from_dict  # which imports this module

        keys = data["keyframes"]
        if not isinstance(keys, list) or not all(
            isinstance(key, dict) and key.keys() == {"frame", "target"} and _is_whole(key["frame"])
            for key in keys
        ):
            raise ValueError('"keyframes" must be a list of objects with a "frame" and a "target".')
        if len({key["frame"] for key in keys}) < len(keys):
            raise ValueError('"keyframes" names a frame twice.')
        return cls({key["frame"]: from_dict(key["target"]) for key in keys}, data["window"])

    def _draw(self, axis: "Axes") -> None:
        next(iter(self._keyframes.values()))._draw(axis)

    def _draw_deviation(self, axis: "Axes", x: Tensor) -> None:
        """From the first keyframe, since one image does not say where in a clip it belongs."""
        next(iter(self._keyframes.values()))._draw_deviation(axis, x)

    def __repr__(self) -> str:
        return f"ClipTarget({self._keyframes!r}, window={self.window})"
