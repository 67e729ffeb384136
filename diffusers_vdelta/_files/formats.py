"""Choose the reader and the writer for a file, and show the progress of long jobs.

The readers and the writers are imported only once a file needs them.
"""

import os
import time
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from fractions import Fraction
from numbers import Integral
from pathlib import Path
from typing import TypeVar

import numpy as np
from PIL import Image
from tqdm import tqdm

from .._warnings import warn
from .frames import (
    ANIMATION_SUFFIXES,
    STILL_FORMATS,
    VIDEO_FORMATS,
    Media,
    WriteOptions,
    Writer,
    to_samples,
)
from .image_files import decode_file, image_files, is_shell_order, is_video
from .writing import PathLike

Item = TypeVar("Item")

VIDEO_OUTPUTS = tuple(VIDEO_FORMATS)
CLIP_OUTPUTS = (*VIDEO_OUTPUTS, *ANIMATION_SUFFIXES)
OUTPUTS = {*CLIP_OUTPUTS, *STILL_FORMATS}
PATIENCE = 1.0  # seconds of work before a progress bar appears


def open_media(path: Path, times: Sequence[Fraction] | None = None) -> Media:
    """`times` are those of a video, if they are known."""
    if path.is_file() and is_video(path):
        require_pyav(path)
        from .video.reader import Video

        return Video(path, times)
    from .media import Animation, Still

    return Animation(path) if is_clip(path) else Still(path)


def open_all(paths: Sequence[Path], times: Sequence[Sequence[Fraction]] = ()) -> list[Media]:
    """Of several pictures, none stays in memory."""
    sources = []
    for index, path in enumerate(progress(paths, "Opening", "file")):
        sources.append(open_media(path, times[index] if times else None))
        if len(paths) > 1:
            sources[-1].close()
    return sources


def writer_for(path: Path, sources: Sequence[Media], options: WriteOptions) -> Writer:
    """By the suffix of `path`."""
    suffix, is_one = path.suffix.lower(), len(sources) == 1 and sources[0].expected_length == 1
    for source in sources:
        source.is_for_video = suffix in VIDEO_OUTPUTS
    if suffix in VIDEO_OUTPUTS:
        require_pyav(path)
        from .video.writer import VideoWriter

        return VideoWriter(path, sources, options)
    from .media import AnimationWriter, StillWriter

    if is_one and suffix in STILL_FORMATS:
        return StillWriter(path, sources, options)
    if suffix in ANIMATION_SUFFIXES:
        return AnimationWriter(path, sources, options)
    known = sorted(OUTPUTS) if is_one else CLIP_OUTPUTS
    raise ValueError(
        f"{path} cannot hold {'a picture' if is_one else 'several frames'}. End its name in one of "
        f"{', '.join(known)}."
    )


def decode_frame(path: Path, index: int = 0) -> np.ndarray:
    """One frame of any file, as `decode_file` gives a picture. Negative indices count back."""
    if isinstance(index, bool) or not isinstance(index, Integral):
        raise ValueError(f"frame must be a whole number, such as 0 or -1; got {index!r}.")
    if not is_clip(path):
        if index not in (0, -1):
            raise ValueError(f"{path} is one picture, so it has no frame {index}. Leave that out.")
        return decode_file(path)
    with closing(open_media(path)) as clip:
        if index and not -len(clip) <= index < len(clip):
            raise ValueError(
                f"{path} has {len(clip)} frames, so it has no frame {index}. The first is 0, and "
                "the last is -1."
            )
        return _samples(clip, index + len(clip) if index < 0 else index)


def pictures_in(path: PathLike) -> Iterator[Path | np.ndarray]:
    """The pictures in a folder or a file, with every frame of a video as a batch of one."""
    for file in image_files(path):
        if not is_clip(file):
            yield file
            continue
        with closing(open_media(file)) as clip:
            yield from (_samples(clip, index)[None] for index in range(len(clip)))


def _samples(clip: Media, index: int) -> np.ndarray:
    return to_samples(clip.frame(index), 8 if clip.bits == 8 else 16)


def is_clip(source: object) -> bool:
    """Whether it is the path of a video or an animation."""
    if not isinstance(source, str | os.PathLike) or not Path(source).is_file():
        return False
    return is_video(Path(source)) or _is_animated(Path(source))


def _is_animated(path: Path) -> bool:
    """A file that cannot be opened is left for its reader to explain."""
    try:
        with Image.open(path, formats=("GIF", "PNG", "WEBP")) as image:
            return bool(getattr(image, "is_animated", False))
    except Exception:  # each plugin has errors of its own
        return False


def require_pyav(path: Path) -> None:
    with suppress(ImportError):
        import av

        if hasattr(av.VideoStream, "set_display_matrix"):
            return
    raise ValueError(
        f'{path} is a video, which needs PyAV 17.1 or later: pip install "diffusers-vdelta[video]"'
    )


def warn_of_shell_order(images: object) -> None:
    """For the frames of a clip, which `sorted(glob(...))` puts out of order."""
    items = images if isinstance(images, list | tuple) else ()
    if is_shell_order([Path(one) for one in items if isinstance(one, str | os.PathLike)]):
        warn(
            f"The files from {items[0]} on are sorted as text (1, 10, 2), and are taken in that "
            "order. Sort them by their numbers."
        )


class Progress:
    """One bar for a job that goes over the same items several times."""

    def __init__(self, unit: str):
        self._unit, self._start = unit, time.monotonic()
        self._bar: tqdm | None = None
        self._text = ""  # a bar that is disabled does not keep its own

    def show(self, text: str, done: int, total: int) -> None:
        if total < 2 or time.monotonic() - self._start < PATIENCE:
            return
        if self._bar is None or done < self._bar.n or text != self._text:
            self.close()
            self._text = text
            self._bar = tqdm(desc=text, total=total, leave=False, unit=self._unit, initial=done)
        self._bar.update(min(done, total) - self._bar.n)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
        self._bar = None


def progress(items: Sequence[Item], text: str, unit: str = "image") -> Iterator[Item]:
    with closing(Progress(unit)) as bar:
        for done, item in enumerate(items):
            bar.show(text, done, len(items))
            yield item
