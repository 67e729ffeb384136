"""Open any file as frames, and write frames to any file.

The code for pictures, animations and videos is imported only once a file needs it.
"""

import bisect
import os
import time
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from fractions import Fraction
from functools import cached_property, lru_cache
from itertools import accumulate, count, islice
from numbers import Integral
from pathlib import Path
from typing import TypeVar

import numpy as np
from PIL import Image
from tqdm import tqdm

from .._warnings import warn
from .image_files import decode_file, image_files, is_shell_order, is_video
from .media import (
    ANIMATION_SUFFIXES,
    STILL_FORMATS,
    VIDEO_FORMATS,
    Media,
    WriteOptions,
    Writer,
    conformed,
    to_samples,
)
from .writing import PathLike, writing

Item = TypeVar("Item")

VIDEO_OUTPUTS = tuple(VIDEO_FORMATS)
CLIP_OUTPUTS = (*VIDEO_OUTPUTS, *ANIMATION_SUFFIXES)
OUTPUTS = {*CLIP_OUTPUTS, *STILL_FORMATS}
PATIENCE = 1.0  # seconds of work before a progress bar appears


# Reading


def open_media(path: Path, times: Sequence[Fraction] | None = None) -> Media:
    """`times` are those of a video, if they are known."""
    if path.is_file() and is_video(path):
        require_pyav(path)
        from .video.reader import Video

        return Video(path, times)
    from .pictures import Animation, Still

    return Animation(path) if is_clip(path) else Still(path)


def open_all(paths: Sequence[Path], times: Sequence[Sequence[Fraction]] = ()) -> list[Media]:
    """Of several pictures, none stays in memory."""
    sources = []
    for index, path in enumerate(progress(paths, "Opening", "file")):
        sources.append(open_media(path, times[index] if times else None))
        if len(paths) > 1:
            sources[-1].close()
    return sources


class Timeline:
    """The frames of `sources`, one after the other. Only one file is open at a time.

    Args:
        stage: what the progress bar calls the work.
        writer: the frames get its channels. Without one, they get the most that a source has.
    """

    def __init__(self, sources: Sequence[Media], stage: str, writer: Writer | None = None):
        self._sources, self.stage, self.size = sources, stage, sources[0].size
        for source in sources:
            if source.size != self.size:
                own, usual = (f"{one.size[1]}×{one.size[0]}" for one in (source, sources[0]))
                raise ValueError(
                    f"{source.path} is {own}, and {sources[0].path} is {usual}. The frames of a "
                    "clip must be alike: resize them, or give each clip by itself."
                )
        self.channels = writer.channels if writer else max(one.channels for one in sources)
        self.has_alpha = writer.has_alpha if writer else any(one.has_alpha for one in sources)
        self._open, self._debands, self._progress = sources[0], False, Progress("frame")
        self._read = lru_cache(1)(self._decode)  # a correction may ask for a part twice

    @cached_property
    def _starts(self) -> list[int]:
        """The index of each source's first frame, and then the number of frames."""
        return list(accumulate(map(len, self._sources), initial=0))

    def __len__(self) -> int:
        return self._starts[-1]

    def colours(self, part: slice) -> np.ndarray:
        """(n, C, H, W)."""
        return self._read(part.start, part.stop)[:, : self.channels]

    def alpha(self, part: slice) -> np.ndarray:
        """(n, 1, H, W), if there is any."""
        return self._read(part.start, part.stop)[:, -1:]

    def at(self, pixels: np.ndarray) -> Iterator[np.ndarray]:
        """The colours of `Media.at`. Unlike `len`, this takes no decoding beforehand."""
        done, total = count(), sum(source.expected_length for source in self._sources)
        for source in self._sources:
            self._turn_to(source)
            for values in source.at(pixels, self._debands):
                self._progress.show("Reading", next(done), total)
                yield conformed(values, self.channels, self.has_alpha)[: self.channels]

    def _decode(self, start: int, stop: int) -> np.ndarray:
        frames = []
        for index in range(start, stop):
            self._progress.show(self.stage, index, len(self))
            number = bisect.bisect_right(self._starts, index) - 1
            self._turn_to(self._sources[number])
            frame = self._open.frame(index - self._starts[number], self._debands)
            frames.append(conformed(frame, self.channels, self.has_alpha))
        return frames[0][None] if len(frames) == 1 else np.stack(frames)

    def _turn_to(self, source: Media) -> None:
        if source is not self._open:
            self._open.close()
        self._open = source

    def rewind(self, debands: bool) -> None:
        """For another pass. `Media` explains `debands`."""
        self.close()
        self._debands = debands

    def close(self) -> None:
        self._open.close()
        self._read.cache_clear()
        self._progress.close()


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


# Writing


def writer_for(path: Path, sources: Sequence[Media], options: WriteOptions) -> Writer:
    """By the suffix of `path`."""
    suffix, is_one = path.suffix.lower(), len(sources) == 1 and sources[0].expected_length == 1
    if suffix in VIDEO_OUTPUTS:
        require_pyav(path)
        from .video.writer import VideoWriter

        return VideoWriter(path, sources, options)
    from .pictures import AnimationWriter, StillWriter

    if is_one and suffix in STILL_FORMATS:
        return StillWriter(path, sources, options)
    if suffix in ANIMATION_SUFFIXES:
        return AnimationWriter(path, sources, options)
    known = sorted(OUTPUTS) if is_one else CLIP_OUTPUTS
    raise ValueError(
        f"{path} cannot hold {'a picture' if is_one else 'several frames'}. End its name in one of "
        f"{', '.join(known)}."
    )


def writers_for(
    outs: Sequence[Path], sources: Sequence[Media], options: WriteOptions
) -> list[Writer]:
    """For one clip, with the same channels. `outs` has one file in all, or one for each source."""
    groups = [sources] if len(outs) == 1 else [[source] for source in sources]
    writers = [writer_for(out, own, options) for out, own in zip(outs, groups, strict=True)]
    if options.fps and all(source.times[-1] for source in sources):
        raise ValueError(f"{sources[0].path} keeps its own timestamps. Leave out fps=.")
    forms = {(writer.channels, writer.bits) for writer in writers}
    if len(forms) > 1 or any(one.channels > writers[0].channels for one in sources):
        raise ValueError(
            f"{clip_name(sources)} differ in depth or in being grey. The frames of a clip must be "
            "alike: convert them."
        )
    has_alpha = any(writer.has_alpha for writer in writers)
    for writer in writers:
        writer.has_alpha = has_alpha
    return writers


def write_all(
    writers: Sequence[Writer], paths: Sequence[Path], frames: Iterator[np.ndarray], quality: int
) -> None:
    """Each writer puts its part of the `frames` into its temporary file in `paths`."""
    for writer, path in zip(writers, paths, strict=True):
        with writing(writer.path):
            writer.write(path, islice(frames, sum(map(len, writer.sources))), quality)
    next(frames, None)  # whatever makes them may have warnings to give after the last


def warn_of_losses(writers: Sequence[Writer], copies: Sequence[Media]) -> None:
    """`copies` are the files that were written."""
    lost: dict[str, Path] = {}  # with the first file that lost it
    for writer, copy in zip(writers, copies, strict=True):
        for source in writer.sources:
            names = sorted({name for name, _ in writer.lost(source, copy)})
            if source.has_alpha and not writer.has_alpha:
                names.append("transparency (the result is laid over white)")
            if source.bits > writer.bits:
                names.append(f"{source.bits} bits (the result has {writer.bits})")
            lost = dict.fromkeys(names, writer.path) | lost
    if lost:
        where = next(iter(lost.values()))
        more = " and the other frames do" if len(writers) > 1 else " does"
        warn(f"{where}{more} not keep the source's {', '.join(lost)}.", where)


def clip_name(sources: Sequence[Media]) -> str:
    return f"{sources[0].path}{' and the rest of its clip' * (len(sources) > 1)}"


# Progress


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
