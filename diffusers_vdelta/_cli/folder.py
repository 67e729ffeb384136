"""The output folder of `vdelta generate`, which a rerun completes."""

import csv
import hashlib
import json
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from PIL import Image

from .._files.writing import replace, signature_of, signing, sweep, together, write_csv, write_text
from .._log import COLUMNS
from . import settings as run_json
from .outputs import foreign, is_report

SIGNATURE = "vdelta generate"

_NUMBER = r"(?:\d{5}|[1-9]\d{5,})"
_LATER = ("tries", "format", "lossless", "fps")  # settings that earlier runs did not store
_SUFFIXES = (".png", ".mp4", ".mov", ".mkv", ".webm", ".gif", ".webp")
_OWN_NAME = re.compile(rf"{_NUMBER}(\.csv|{'|'.join(_SUFFIXES)})|metrics\.(png|csv)|run\.json")


def _numbered(folder: Path, suffix: str) -> dict[int, Path]:
    names = (path.name.removesuffix(suffix) for path in folder.glob(f"*{suffix}"))
    numbers = sorted(int(name) for name in names if re.fullmatch(_NUMBER, name))
    return {number: folder / f"{number:05d}{suffix}" for number in numbers}


def _save_image(image: Image.Image, path: Path) -> None:
    with signing(SIGNATURE), together([path]) as partial:
        image.save(partial[path], "PNG")


class OutputFolder:
    """run.json has the settings; each image is 00000.png, with its rows in logs/00000.csv.

    A clip is a folder, 00000/, of such images, or a file such as 00000.mp4. Whatever else is there
    belongs to the user.
    """

    def __init__(self, path: Path, settings: run_json.Settings):
        self.path, self._run = path, path / "run.json"
        self.settings = json.loads(json.dumps({"version": run_json.VERSION, **settings}))
        self.table, self.plot = path / "metrics.csv", path / "logs" / "metrics.png"
        self._saved, self._is_begun = run_json.load(self._run), False

    def _log(self, index: int) -> Path:
        return self.path / "logs" / f"{index:05d}.csv"

    def _logs(self) -> dict[int, Path]:
        logs = _numbered(self.path / "logs", ".csv")
        return {index: log for index, log in logs.items() if is_report(log, COLUMNS[:3])}

    def _pictures(self) -> Iterator[tuple[int, Path]]:
        """Videos count if this run, or the one before it, makes them in that format."""
        formats = (run.get("format") for run in (self.settings, self._saved or {}))
        for suffix in {".png", *(f".{name}" for name in formats if name)}:
            yield from _numbered(self.path, suffix).items()
        for index, clip in _numbered(self.path, "").items():
            yield from ((index, frame) for frame in _numbered(clip, ".png").values())

    def results(self) -> list[Path]:
        """Our own logs, and images that no one has edited. Before version 3, none was signed."""
        logs, all_signed = self._logs(), (self._saved or {}).get("version") == run_json.VERSION
        pictures = [
            path
            for index, path in self._pictures()
            if (found := signature_of(path)) == SIGNATURE
            or (index in logs and path.parent == self.path and not all_signed and not found)
        ]
        return [*pictures, *logs.values()]

    def check(self, count: int, overwrite: bool) -> None:
        """Refuse to replace the user's files, or to add to results made with other settings."""
        own = set(self.results())
        reports = [path for path in (self.table, self.plot) if path.exists()]
        names = [] if own or self._saved else [self._run, *reports]
        names += [path for path in reports if not is_report(path, COLUMNS[:3])]
        names += [log for i, log in _numbered(self.path / "logs", ".csv").items() if i < count]
        names += [path for index, path in self._pictures() if index < count]
        if taken := next((path for path in names if path.exists() and path not in own), None):
            raise foreign(taken)
        if own and not overwrite:
            try:
                self.settings, self._is_begun = run_json.resumed(self._saved, self.settings), True
            except ValueError as cause:
                raise ValueError(
                    f"{self.path} holds results {cause}. Choose another --out, or pass --overwrite."
                ) from None

    def may_write(self, path: Path) -> bool:
        name = path.resolve().as_posix().removeprefix(f"{self.path.resolve().as_posix()}/")
        return bool(re.fullmatch(rf"({_NUMBER}/)?{_NUMBER}\.png|logs/metrics\.png", name))

    def sweep(self) -> None:
        """Remove the half-written files of a run that was killed."""
        folders = (self.path, self.path / "logs", *_numbered(self.path, "").values())
        sweep(folders, lambda path: _OWN_NAME.fullmatch(path.name))

    def has(self, index: int) -> bool:
        name, suffix = f"{index:05d}", self.settings.get("format") or "png"
        return (self.path / f"{name}.{suffix}").exists() or (
            self.path / name / "00000.png"
        ).exists()

    def begin(self, index: int, rows: Iterable[Mapping[str, object]], suffix: str) -> Path:
        """Write all that comes before a result, and return the result's path."""
        if not self._is_begun:
            write_text(self._run, json.dumps(self.settings) + "\n")
            self._is_begun = True
        write_csv(self._log(index), COLUMNS, ({**row, "image": index} for row in rows))
        return self.path / f"{index:05d}.{suffix}"

    def add(
        self,
        index: int,
        result: Image.Image | Sequence[Image.Image],
        rows: Iterable[Mapping[str, object]],
    ) -> None:
        """The image, or the first frame, comes last, so that a result that exists is complete."""
        path = self.begin(index, rows, "png")
        if isinstance(result, Image.Image):
            return _save_image(result, path)
        for i, frame in reversed(list(enumerate(result))):
            _save_image(frame, self.path / f"{index:05d}" / f"{i:05d}.png")

    def rows(self) -> Iterator[dict[str, str]]:
        """The rows of every image in the folder."""
        for index, log in self._logs().items():
            if self.has(index):
                with log.open(newline="", encoding="utf-8-sig") as file:
                    yield from csv.DictReader(file)

    def draft(self, count: int) -> "OutputFolder":
        """A hidden folder for new results until all are made, named after the settings."""
        settings = {k: v for k, v in self.settings.items() if v is not None or k not in _LATER}
        digest = hashlib.sha256(json.dumps([settings, count]).encode()).hexdigest()
        draft = OutputFolder(self.path / f".partial-run-{digest[:12]}", self.settings)
        draft.check(count, overwrite=False)
        return draft

    def replace_with(self, draft: "OutputFolder") -> None:
        old = self.results()
        marked = {"version": 0, "target": None, "seed": None, **(self._saved or {})}
        write_text(self._run, json.dumps({**marked, "replacing": True}) + "\n")
        new = {self.path / path.relative_to(draft.path): path for path in draft.results()}
        for path, made in new.items():
            path.parent.mkdir(exist_ok=True)
            replace(made, path)
        _remove([path for path in old if path not in new], self.path)
        write_text(self._run, json.dumps(self.settings) + "\n")
        for path in self.path.glob(".partial-run-" + "[0-9a-f]" * 12):
            spent = OutputFolder(path, {})
            spent.sweep()
            _remove([*spent.results(), spent._run], path, *path.glob("*/"))
            _remove([], self.path, path)


def _remove(files: Sequence[Path], root: Path, *folders: Path) -> None:
    """Remove `files`, and then those of their folders, and of `folders`, that are empty."""
    for file in files:
        file.unlink(missing_ok=True)
    for folder in {*folders, *(file.parent for file in files)} - {root}:
        with suppress(OSError):
            folder.rmdir()
