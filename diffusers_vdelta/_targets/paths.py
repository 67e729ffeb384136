"""What `measure` and `enforce` do with the paths of folders and videos, and with `out=`."""

import os
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from fractions import Fraction
from itertools import islice
from numbers import Real
from pathlib import Path
from typing import TypeGuard, TypeVar

from PIL import Image

from .._files.formats import CLIP_OUTPUTS, is_clip, open_all
from .._files.image_files import counting_order, image_files
from .._files.images import ImageLike, InMemory
from .._files.media import MAX_FPS, Media, WriteOptions, to_samples
from .._files.writing import PathLike, naming, same_file
from .._warnings import numbered, warn
from .binding import first, for_each
from .passes import Stretch
from .saving import enforce_media, opened
from .target import Target, Targets

Inputs = ImageLike | Sequence[ImageLike]
Videos = list[list[Image.Image]]
T = TypeVar("T")


def _as_list(images: Inputs) -> list[ImageLike]:
    items = [*images] if isinstance(images, list | tuple) else [images]
    if not items:
        raise ValueError("The list of images is empty.")
    return items  # type: ignore[return-value]


def _is_folder(item: object) -> TypeGuard[PathLike]:
    return isinstance(item, str | os.PathLike) and Path(item).is_dir()


def names_a_folder(images: object) -> bool:
    return any(map(_is_folder, images if isinstance(images, list | tuple) else [images]))


def listed(images: Inputs, is_one_clip: bool) -> list[ImageLike]:
    """With each folder's pictures and videos in its place: by name or, in a clip, by number."""
    items: list[ImageLike] = []
    for item in _as_list(images):
        if _is_folder(item):
            files = [*image_files(item, videos=True)]
            items += sorted(files, key=counting_order) if is_one_clip else files
        else:
            items.append(item)
    return items


def names_a_video(images: object) -> bool:
    return any(map(is_clip, images if isinstance(images, list | tuple) else [images]))


def _clips(images: Inputs, target: Targets, joined: bool) -> Iterator[tuple[list[Media], Target]]:
    """With one target for a clip, all of `images` make one. Otherwise each stands alone."""
    if first(target).reads != "pixels":
        raise ValueError("Files and videos take a target on pixels. Make one with from_image.")
    items = _as_list(images)
    is_one = joined or (isinstance(target, Target) and target.is_clip)
    groups = [items] if is_one else [[item] for item in items]
    for group, own in zip(groups, for_each(target, len(groups)), strict=True):
        files = iter(open_all([Path(one) for one in group if isinstance(one, str | os.PathLike)]))
        yield [next(files) if isinstance(x, str | os.PathLike) else InMemory(x) for x in group], own


def read_files(images: Inputs, target: Targets, read: Callable[[Stretch], T]) -> list[T]:
    """What is `read` of each picture or clip. One of them is open at a time."""
    results, start = [], 0
    for sources, own in _clips(images, target, False):
        with opened(sources, own) as stretch:
            stretch.first, start = start, start + stretch.frames.length
            with naming(sources[0].path, [source.path for source in sources]):
                results.append(read(stretch))
    return results


def _pil_frames(source: Media) -> list[Image.Image]:
    with closing(source):
        frames = (to_samples(source.frame(index), 8) for index in range(len(source)))
        return [Image.fromarray(x[..., 0] if x.shape[2] == 1 else x) for x in frames]


def enforce_videos(
    images: Inputs, target: Targets, enforce: Callable[[Videos, Targets], Videos]
) -> object:
    """The frames of each video as a list of PIL images, through `enforce` for such lists."""
    results: list[object] = []
    clips, videos = [], []
    for sources, own in _clips(images, target, False):
        if (bits := max(source.bits for source in sources)) > 8:
            warn(f"PIL images do not keep the video's {bits} bits. Pass out= to save a file.")
        clips.append((sources, own))
        videos.append([x for one in sources for x in _pil_frames(one)])
    for (sources, _), video in zip(clips, enforce(videos, [own for _, own in clips]), strict=True):
        frames = iter(video)
        for source in sources:
            found = [*islice(frames, len(source))]
            results.append(found if is_clip(source.path) else found[0])
    return type(images)(results) if isinstance(images, list | tuple) else results[0]


def enforce_to_files(
    images: Inputs,
    target: Targets,
    out: PathLike | Sequence[PathLike],
    lossless: bool,
    fps: float | Fraction | None,
    exact: bool,
) -> Path | list[Path]:
    is_one = isinstance(out, str | os.PathLike)
    outs = [Path(out)] if isinstance(out, str | os.PathLike) else [Path(one) for one in out]
    items = _as_list(images)
    joined = is_one and outs[0].suffix.lower() in CLIP_OUTPUTS
    if not joined and len(outs) != len(items):
        raise ValueError(
            f"out names {len(outs)} file(s) for {len(items)} input(s). Name one for each, or one "
            "video to join them in."
        )
    if len({path.resolve() for path in outs}) < len(outs):
        raise ValueError("out names a file twice.")
    inputs = {same_file(Path(one)) for one in items if isinstance(one, str | os.PathLike)}
    if taken := [path for path in outs if same_file(path) in inputs]:
        raise ValueError(f"{taken[0]} is one of the inputs. Write the result somewhere else.")
    if fps is not None and not (isinstance(fps, Real) and 1 / MAX_FPS <= fps <= MAX_FPS):
        raise ValueError(f"fps must be a number above 0, and at most {MAX_FPS}; got {fps!r}.")
    rate = None if fps is None else Fraction(fps).limit_denominator(1001)
    waiting, options, start = iter(outs), WriteOptions(lossless, rate), 0
    for sources, own in _clips(images, target, joined):
        with numbered(range(start, sys.maxsize)):
            paths = [*islice(waiting, len(sources))]
            start += len(enforce_media(sources, paths, own, options, exact=exact).max_deviation)
    return outs[0] if is_one else outs
