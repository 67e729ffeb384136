"""Write files whole or not at all, and read JSON within a limit."""

import csv
import json
import math
import os
import re
from collections.abc import Container, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

PathLike = str | os.PathLike[str]

_MAX_JSON_BYTES, _MAX_JSON_VALUES = 1 << 27, 1 << 23
_PARTIAL = re.compile(r"^(\.partial-\d+-)+")


class WriteError(OSError):
    """A file could not be written. The message names it."""

    def __str__(self) -> str:
        return (
            f"Cannot write {self.filename}: {self.strerror}. Check that the disk has room and that "
            "you may write there."
        )


def final_path(partial: Path) -> Path:
    """The file that a hidden file of `atomic` stands for."""
    return partial.with_name(_PARTIAL.sub("", partial.name))


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Name `path` in an error of the system, which often names no file, or a hidden one."""
    try:
        yield
    except (WriteError, BrokenPipeError):
        raise
    except OSError as error:
        cause = error.strerror or str(error)
        raise WriteError(error.errno, cause, str(final_path(path))) from error


@contextmanager
def naming(name: object, paths: Iterable[Path]) -> Iterator[None]:
    """Put `name` before the message of a ValueError that names none of the `paths`."""
    try:
        yield
    except ValueError as error:
        if any(str(path) in str(error) for path in paths):
            raise
        raise ValueError(f"{name}: {error}") from error


@contextmanager
def atomic(path: PathLike, discard: bool = False) -> Iterator[Path]:
    """Yield a hidden file to write, with the same suffix; it becomes `path` on success."""
    path = Path(path)
    partial = path.with_name(f".partial-{os.getpid()}-{path.name}")
    new_folders = [folder for folder in path.parents if not folder.exists()]
    try:
        with writing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            yield partial
            partial.unlink() if discard else partial.replace(path)
    except BaseException:
        with suppress(OSError):
            partial.unlink(missing_ok=True)
            for folder in new_folders:
                folder.rmdir()
        raise


@contextmanager
def together(
    paths: Iterable[Path | None], kept: Container[Path] = ()
) -> Iterator[dict[Path, Path]]:
    """Yield a hidden file to write for each path. None takes its place until all are written.

    The files that are `kept` stay as they are, and their hidden files are dropped.
    """
    with ExitStack() as stack:
        yield {path: stack.enter_context(atomic(path, path in kept)) for path in paths if path}


def sweep(paths: Sequence[Path]) -> None:
    """Remove the hidden files that a killed run has left in place of `paths`."""
    wanted = set(paths)
    for folder in {path.parent for path in paths}:
        for partial in folder.glob(".partial-*"):
            if final_path(partial) in wanted and partial.is_file():
                partial.unlink(missing_ok=True)


def same_file(path: Path) -> object:
    """A key that is equal for every name of a file: links, and other cases of its letters."""
    status = path.stat() if path.exists() else None
    return (status.st_dev, status.st_ino) if status and status.st_ino else path.resolve()


def read_json(path: PathLike) -> object:
    """In UTF-8, -16 or -32, with or without a byte-order mark."""
    too_large = ValueError(
        f"{path} is beyond the limit of {_MAX_JSON_BYTES >> 20} MiB and {_MAX_JSON_VALUES:,} "
        "values for a JSON file. Check the path, or use fewer blocks or keyframes."
    )
    if Path(path).stat().st_size > _MAX_JSON_BYTES:
        raise too_large
    with Path(path).open("rb") as file:
        data = file.read(_MAX_JSON_BYTES + 1)  # a pipe has no size
    if len(data) > _MAX_JSON_BYTES or sum(map(data.count, b",[{")) > _MAX_JSON_VALUES:
        raise too_large
    try:
        return json.loads(data)
    except (ValueError, RecursionError) as error:
        raise ValueError(
            f"{path} is not valid JSON; it may be truncated ({error}). Save the target again."
        ) from error


def strict_json(value: Mapping[str, object]) -> str:
    """JSON has no NaN or infinity, so those become null, in nested dicts too."""

    def finite(item: object) -> object:
        if isinstance(item, Mapping):
            return {key: finite(inner) for key, inner in item.items()}
        return None if isinstance(item, float) and not math.isfinite(item) else item

    return json.dumps(finite(value))


def write_text(path: PathLike, text: str) -> None:
    with atomic(path) as partial:
        partial.write_text(text, encoding="utf-8")


def write_csv(path: PathLike, columns: Sequence[str], rows: Iterable[Mapping[str, object]]) -> None:
    with atomic(path) as partial, partial.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, columns)
        writer.writeheader()
        writer.writerows(rows)
