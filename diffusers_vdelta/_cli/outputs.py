"""Check which files a command may replace, and write several files all or none."""

from codecs import BOM_UTF8
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from .._files.ends import peek
from .._files.writing import same_file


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
