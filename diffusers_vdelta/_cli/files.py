"""The files that a command is given: which of them make a clip, and which it may replace."""

from codecs import BOM_UTF8
from collections.abc import Callable, Iterable, Sequence
from itertools import groupby
from pathlib import Path

from .._files.formats import is_clip, open_media
from .._files.image_files import counting_order, image_files, is_shell_order
from .._files.writing import peek, same_file
from . import report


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


def one_clip(paths: Sequence[Path]) -> list[Path]:
    """All the files, as the parts of one video."""
    if not any(path.is_dir() for path in paths):
        return _in_order([*paths])
    return [file for path in paths for file in sorted(image_files(path, True), key=counting_order)]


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


def check_outputs(
    paths: Iterable[Path | None],
    overwrite: bool,
    inputs: Iterable[Path] = (),
    is_own: Callable[[Path], bool] | None = None,
) -> None:
    """Before any work. `is_own` is for files whose names the command chose, and not the user."""
    read = {same_file(path) for path in inputs if path.exists()}
    seen: set[Path] = set()
    for path in filter(None, paths):
        if path.resolve() in seen:
            raise ValueError(f"Two results would both be written to {path}. Rename one of them.")
        seen.add(path.resolve())
        if blocked := next((up for up in path.parents if up.is_file()), None):
            raise ValueError(f"{blocked} is a file, and cannot hold {path.name}. Name a folder.")
        if not path.exists():
            continue
        if path.is_dir():
            raise ValueError(f"{path} is a folder. Name a file to write.")
        if same_file(path) in read:
            raise ValueError(f"{path} is one of the inputs. Write the result somewhere else.")
        if is_own and not is_own(path):
            raise foreign(path)
        if not overwrite:
            raise ValueError(f"{path} exists. Choose another place, or pass --overwrite.")


def check_figure(path: Path | None) -> None:
    if path is not None and path.suffix:
        from matplotlib.backend_bases import FigureCanvasBase

        if path.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
            raise ValueError(f"Cannot draw to {path}. End its name in .png, .pdf or .svg.")


def is_report(path: Path, columns: Sequence[str]) -> bool:
    """Whether it is a table that starts with these columns, or one of Matplotlib's figures."""
    if path.suffix == ".csv":
        return peek(path, 256).removeprefix(BOM_UTF8).startswith(",".join(columns).encode())
    return b"Matplotlib v" in peek(path, 1 << 24)


def foreign(path: Path) -> ValueError:
    return ValueError(
        f"{path} was not written by this command, or has been edited since, so even --overwrite "
        "leaves it alone. Move it, or choose another --out."
    )
