"""The files that a command is given, in the groups in which a target takes them."""

from collections.abc import Sequence
from itertools import groupby
from pathlib import Path

from .._files.formats import is_clip, open_media
from .._files.image_files import counting_order, image_files, is_shell_order
from .console import report


def _in_order(files: list[Path]) -> list[Path]:
    if not is_shell_order(files):
        return files
    report(
        "warning",
        f"The files from {files[0]} on came in a shell's order (1, 10, 2). They are taken in "
        "counting order (1, 2, 10).",
    )
    return sorted(files, key=counting_order)


def _size(video: Path) -> object:
    try:
        return open_media(video).size
    except (ValueError, OSError):  # it is reported when its turn comes
        return video


def one_clip(paths: Sequence[Path]) -> list[Path]:
    """All the files, as the parts of one video."""
    if not any(path.is_dir() for path in paths):
        return _in_order([*paths])
    return [file for path in paths for file in sorted(image_files(path, True), key=counting_order)]


def groups(paths: Sequence[Path], as_clips: bool) -> list[list[Path]]:
    """Each file alone or, `as_clips`, the files of each clip.

    The pictures in a folder are one clip, and so are those that are named singly. Videos that are
    named singly are a chain, as far as they have one size; a video in a folder stands alone.
    """
    if not as_clips:
        return [[file] for path in paths for file in image_files(path, videos=True)]
    clips = []
    for folder in (path for path in paths if path.is_dir()):
        kinds = {file: is_clip(file) for file in one_clip([folder])}
        clips.append([file for file in kinds if not kinds[file]])
        clips += [[file] for file in kinds if kinds[file]]
    loose = [(path, is_clip(path)) for path in paths if not path.is_dir()]
    clips.append(_in_order([path for path, is_video in loose if not is_video]))
    videos = _in_order([path for path, is_video in loose if is_video])
    clips += [[*chain] for _, chain in groupby(videos, _size)] if len(videos) > 1 else [videos]
    return [clip for clip in clips if clip]
