"""Check which files a command may replace, and write several files all or none."""

import re
from codecs import BOM_UTF8
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from PIL import Image
from PIL.PngImagePlugin import PngInfo

from .._io.files import atomic, same_file


def _start(path: Path, size: int = 256) -> bytes:
    if not path.is_file():
        return b""
    with path.open("rb") as file:
        return file.read(size)


def is_report(path: Path, columns: Sequence[str]) -> bool:
    """Whether it is a table that starts with these columns, or one of Matplotlib's figures."""
    if path.suffix == ".csv":
        return _start(path).removeprefix(BOM_UTF8).startswith(",".join(columns).encode())
    return b"Matplotlib v" in _start(path, 1 << 24)


def save_image(image: Image.Image, path: Path, command: str) -> None:
    """As a PNG, signed so that `signature_of` can tell it from the user's own pictures."""
    info = PngInfo()
    info.add_text("Software", f"vdelta {command}")
    with atomic(path) as partial:
        image.save(partial, "PNG", pnginfo=info)


def signature_of(path: Path) -> str:
    """The mark of the command that wrote a picture or a video, or "" for the user's own."""
    if not path.is_file():
        return ""
    with path.open("rb") as file:
        data = file.read(1 << 14)
        if data.startswith(b"\x89PNG"):  # text counts only where it was put: editors move it on
            data = data[:256] + b"".join(re.findall(rb"vdLT.{31}", data, re.DOTALL))
        else:
            file.seek(max(0, path.stat().st_size - 64))
            data += file.read()
    found = re.search(rb"vdelta (generate|enforce( [0-9a-f]{16})?)", data)
    return found[0].decode() if found else ""


def foreign(path: Path) -> ValueError:
    return ValueError(
        f"{path} was not written by this command, so even --overwrite leaves it alone. Move it, "
        "or choose another --out."
    )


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
