"""Messages and progress bars, which share the terminal."""

import re
import sys
import time
from collections.abc import Iterator, Sequence
from typing import TypeVar

from tqdm import tqdm

Item = TypeVar("Item")
PATIENCE = 1.0  # seconds of work before a bar appears
# The library's advice names keywords, and here it must name flags.
_AS_FLAGS = {
    r"\b(invert|guide)=True": r"--\1",
    r"\btones=\(([\d.]+), ([\d.]+)\)": r"--tones \1,\2",
    r"\bcrop=\((\d+), (\d+)\)( to from_image)?": r"--crop \1x\2",
    r"""\b(background|channels|exposure)=["'](\w+)["']""": r"--\1 \2",
    r"\b(bins|brightness|delta|exposure|renoise)=(?=[\d.])": r"--\1 ",
    r"\b(ignore|blocks)=(?=[.,]| |$)": r"--\1",
    r"\blog\.sheet\(\)": "--sheet FILE",
}


def say(text: str, end: str = "\n") -> None:
    text = text.encode(errors="replace").decode()  # a file's name need not be valid Unicode
    if sys.stdout.isatty():
        tqdm.write(text, sys.stdout, end)
    else:
        print(text, end=end)


def report(kind: str, message: object) -> None:
    text = " ".join(str(message).split())
    for keyword, flag in _AS_FLAGS.items():
        text = re.sub(keyword, flag, text)
    tqdm.write(f"vdelta: {kind}: {text}", sys.stderr)


def progress(items: Sequence[Item], text: str, unit: str = "image") -> Iterator[Item]:
    """`items`, with a bar once they have taken long."""
    start = time.monotonic()
    for done, item in enumerate(items):
        if time.monotonic() - start >= PATIENCE:
            yield from tqdm(items[done:], text, len(items), leave=False, unit=unit, initial=done)
            return
        yield item
