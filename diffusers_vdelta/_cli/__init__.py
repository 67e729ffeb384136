"""The `vdelta` command. `main.py` has the flags, and imports only the subcommand that is chosen.

Here is how all of them print: so that a message does not break a progress bar.
"""

import re
import sys

from tqdm import tqdm

# The library's advice names keywords, and here it must name flags.
_AS_FLAGS = {
    r"\b(invert|guide|lossless|exact)=True": r"--\1",
    r"\btones=\(([\d.]+), ([\d.]+)\)": r"--tones \1,\2",
    r"\bcrop=\((\d+), (\d+)\)( to from_image)?": r"--crop \1x\2",
    r"""\b(background|channels|exposure)=["'](\w+)["']""": r"--\1 \2",
    r"\b(bins|brightness|delta|exposure|frame|renoise)=(?=[\d.])": r"--\1 ",
    r"\b(ignore|blocks|tries|fps)=(?=[.,]| |$)": r"--\1",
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
