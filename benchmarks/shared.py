"""What the benchmarks share: their command line, their cache, and their tables and pictures.

A cached result is filed under a hash of all that made it: the package, the benchmarks, torch's and
diffusers' versions, and its arguments. So a rerun goes on where it stopped, and a run after a
change starts afresh. A trained model is filed under a hash of its training code alone.
"""

import argparse
import contextlib
import copy
import csv
import dataclasses
import functools
import hashlib
import inspect
import re
import sys
import typing
from collections.abc import Callable, Iterable, Iterator, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, ParamSpec, TypeVar
from unittest import mock

import torch
from torch import Tensor

import diffusers_vdelta

if TYPE_CHECKING:
    from diffusers import DiffusionPipeline

HERE = Path(__file__).parent
PACKAGE = Path(diffusers_vdelta.__file__).parent
RESULTS, MODELS = HERE / "results", HERE / "models"
# Where a CPU has to emulate bfloat16, that is several times slower than float32.
FAST_BFLOAT16 = torch.ops.mkldnn._is_mkldnn_bf16_supported()

Row = dict[str, object]  # of a table, by the names of its columns
Command = Callable[..., Iterable[Row] | None]
Arguments, Result = ParamSpec("Arguments"), TypeVar("Result")


# The command line


def run(*commands: Command) -> None:
    """Run the command that the first word names, or else the first of them.

    A command's parameters are its options. The rows that it yields are printed, and saved as a CSV.
    """
    named, words = {command.__name__: command for command in commands}, sys.argv[1:]
    command = named[words.pop(0)] if words and words[0] in named else commands[0]
    module = Path(sys.argv[0]).stem
    parser = argparse.ArgumentParser(
        f"python -m benchmarks.{module} {command.__name__}",
        description=f"{inspect.getmodule(command).__doc__}\n{inspect.getdoc(command)}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    for parameter in inspect.signature(command).parameters.values():
        parser.add_argument(f"--{parameter.name.replace('_', '-')}", **_option(parameter))
    options = vars(parser.parse_args(words))
    RESULTS.mkdir(exist_ok=True)
    if rows := command(**options):
        _report(rows, RESULTS / f"{module}_{command.__name__}.csv")


def _option(parameter: inspect.Parameter) -> dict[str, object]:
    """For `add_argument`. The default of a sequence of names holds all that may be chosen."""
    hint, default = parameter.annotation, parameter.default
    if hint is bool:
        return {"action": "store_true"}
    if default is parameter.empty:
        return {"type": hint, "required": True}
    kind = (typing.get_args(hint) or [hint])[0]  # the X of `X | None` and of `Sequence[X]`
    option = {"type": kind, "default": default, "help": "default: %(default)s" if default else None}
    if typing.get_origin(hint) is Sequence:
        option |= {"nargs": "+", "choices": default if kind is str and default else None}
    return option


def _report(rows: Iterable[Row], path: Path) -> None:
    """As a Markdown table and as a CSV, each row as soon as it is there."""
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        for index, row in enumerate(rows):
            if index == 0:
                print("|", " | ".join(row), "|\n" + "|---" * len(row) + "|")
                writer.writerow(row)
            cells = [round(x, 4) if isinstance(x, float) else x for x in row.values()]
            print("|", " | ".join(map(str, cells)), "|", flush=True)
            writer.writerow(cells)


# The cache


def fingerprint(value: object) -> str:
    """A hash of plain values, in which a file or a folder counts by what it holds."""
    if isinstance(value, Path) and value.is_dir():
        inside = [path for path in sorted(value.iterdir()) if path.name != "__pycache__"]
        return fingerprint([(path.name, path) for path in inside])
    if dataclasses.is_dataclass(value):
        return fingerprint((type(value).__name__, dataclasses.astuple(value)))
    if isinstance(value, Path):
        data = value.read_bytes()
    elif isinstance(value, list | tuple):
        data = " ".join(map(fingerprint, value)).encode()
    elif isinstance(value, str | int | float | range | None):
        data = repr(value).encode()
    else:
        raise TypeError(f"A {type(value).__name__} cannot be part of a cache's key.")
    return hashlib.sha256(data).hexdigest()[:20]


# Taken on import, so that an edit during a run does not get the results of the code before it.
CODE = fingerprint([PACKAGE, sorted(HERE.glob("*.py")), version("torch"), version("diffusers")])


def cache_file(*key: object) -> Path:
    """Where the present code keeps the result that `key` describes."""
    folder = RESULTS / "cache" / CODE
    folder.mkdir(parents=True, exist_ok=True)
    return folder / fingerprint(key)


def cached(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Keep on disk the tensors and numbers that `function` returns."""
    name = Path(inspect.getfile(inspect.unwrap(function))).name, function.__qualname__

    @functools.wraps(function)
    def load_or_call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        file = cache_file(name, args, sorted(kwargs.items()))
        if not file.exists():
            partial = file.with_suffix(".partial")  # a run may be stopped while it writes
            torch.save(function(*args, **kwargs), partial)
            partial.replace(file)
        return torch.load(file, weights_only=True)

    return load_or_call


def model_path(name: str, *sources: str) -> Path:
    """Where a trained model is kept. `sources` are the files of its training code."""
    return MODELS / f"{name}-{fingerprint([HERE / source for source in sources])}"


# Measures and pictures


@contextlib.contextmanager
def uncorrected(pipe: "DiffusionPipeline") -> Iterator[list]:
    """Collect the pictures of each call as the model drew them, before the pixel pass."""
    postprocess, drawn = pipe.image_processor.postprocess, []

    def watched(*args: object, **kwargs: object) -> object:
        images = postprocess(*args, **kwargs)
        drawn.append(copy.deepcopy(images))
        return images

    with mock.patch.object(pipe.image_processor, "postprocess", watched):
        yield drawn


def resamples(count: int, draws: int) -> Tensor:
    """Indices (draws, count) for a bootstrap. They are the same for every method, so paired."""
    return torch.randint(count, (draws, count), generator=torch.Generator().manual_seed(0))


def interval(draws: Tensor) -> list[float]:
    """The ends of the middle 95%."""
    return draws.quantile(torch.tensor([0.025, 0.975])).tolist()


def megabytes(field: str, status: str = "") -> float:
    """From Linux's `status` of this process, or of another. VmRSS is its size, VmHWM its peak."""
    status = status or Path("/proc/self/status").read_text()
    return int(re.search(rf"{field}:\s*(\d+) kB", status)[1]) * 1024 / 1e6


def to_levels(x: Tensor) -> Tensor:
    """From [0, 1] to 8 bits, as saving does."""
    return (x * 255).round().byte()


def save_sheet(rows: dict[str, Tensor], name: str, columns: int = 12) -> None:
    """The first images of each row, which is (B, C, H, W) in [0, 1], as one picture."""
    from diffusers_vdelta._plots import sheet  # at the top, it would add to the measured memory

    levels = {label: to_levels(x[:columns]).permute(0, 2, 3, 1) for label, x in rows.items()}
    sheet(levels).savefig(RESULTS / f"{name}.png")
