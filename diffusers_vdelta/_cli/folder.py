"""The output folder of `vdelta generate`, which a rerun completes."""

import csv
import json
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from PIL import Image

from .._io.files import write_csv, write_text
from .._logging.log import COLUMNS
from .common import save_image

_VERSION = 2


class Folder:
    """run.json has the settings; each image is 00000.png, with its rows in logs/00000.csv."""

    def __init__(self, path: Path, settings: dict[str, Any]):
        self.path, self._settings = path, {"version": _VERSION, **settings}

    def _results(self) -> list[Path]:
        files = [*self.path.glob("*.png"), *self.path.glob("logs/*.csv")]
        numbered = [file for file in files if re.fullmatch(r"\d{5,}", file.stem)]
        return [*numbered, *self.path.glob("metrics.csv")]

    def check(self) -> None:
        """Refuse to mix with, or replace, what other settings made."""
        if not self._results():
            return
        try:
            saved = dict(json.loads((self.path / "run.json").read_bytes()))
        except (OSError, ValueError, TypeError):
            cause = "and no readable run.json"
        else:
            if saved.get("version") == 1:
                saved |= {"version": _VERSION, "renoise": 0.0}
            changed = [key for key, value in self._settings.items() if saved.get(key) != value]
            if not changed:
                return
            cause = f"made with another {', '.join(changed)}"
        raise ValueError(
            f"{self.path} holds results {cause}. Choose another --out, or pass --overwrite."
        )

    def prepare(self, overwrite: bool) -> None:
        for file in [*self.path.glob(".partial-*"), *self.path.glob("logs/.partial-*")]:
            file.unlink()
        for file in self._results() if overwrite else ():
            file.unlink()
        write_text(self.path / "run.json", json.dumps(self._settings) + "\n")

    def _files(self, index: int) -> tuple[Path, Path]:
        return self.path / f"{index:05d}.png", self.path / "logs" / f"{index:05d}.csv"

    def has(self, index: int) -> bool:
        return self._files(index)[0].exists()

    def add(self, index: int, image: Image.Image, rows: Iterable[dict[str, Any]]) -> None:
        """The image comes last, so that one that exists always has its log."""
        picture, log = self._files(index)
        write_csv(log, COLUMNS, ({**row, "image": index} for row in rows))
        save_image(image, picture)

    def rows(self) -> Iterator[dict[str, str]]:
        """The rows of every image in the folder."""
        logs = (log for log in self._results() if log.parent != self.path)
        for log in sorted(logs, key=lambda log: int(log.stem)):
            if self.has(int(log.stem)):
                with log.open(newline="", encoding="utf-8") as file:
                    yield from csv.DictReader(file)
