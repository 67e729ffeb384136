"""Progress bars, which appear only once the work has taken a while."""

import time
from collections.abc import Iterator, Sequence
from typing import TypeVar

from tqdm import tqdm

Item = TypeVar("Item")
PATIENCE = 1.0  # seconds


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
    bar = Progress(unit)
    try:
        for done, item in enumerate(items):
            bar.show(text, done, len(items))
            yield item
    finally:
        bar.close()
