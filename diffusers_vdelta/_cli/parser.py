"""The flags. Nothing here imports torch, so that `--help` is instant."""

import argparse
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def _whole(least: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not text.isdecimal() or not least <= int(text) < 2**63:
            raise argparse.ArgumentTypeError(f"expected a whole number from {least}, got {text!r}")
        return int(text)

    return parse


def _grid(text: str) -> tuple[int, int]:
    if not (match := re.fullmatch(r"(\d+)[xX×](\d+)", text)):
        raise argparse.ArgumentTypeError(f"expected ROWSxCOLUMNS, such as 4x4; got {text!r}")
    return int(match[1]), int(match[2])


def _blocks(text: str) -> tuple[int, int] | Path:
    return Path(text) if Path(text).suffix else _grid(text)


def _add_target(command: Any) -> None:
    source = command.add_mutually_exclusive_group(required=True)
    source.add_argument("--reference", type=Path, help="an image, or a folder to average")
    # argparse accepts prefixes, and --renoise would make these two ambiguous.
    source.add_argument("--r", "--re", dest="reference", type=Path, help=argparse.SUPPRESS)
    source.add_argument("--target", type=Path, help="a target that BlockTarget.save wrote")
    add = command.add_argument
    add("--blocks", type=_blocks, help="ROWSxCOLUMNS, or a label map's file (default: 4x4)")
    add("--delta", type=float, help="the tolerance of a block's share (default: 0.16 / blocks)")
    add("--channels", choices=("mean", "each"), help="'each' holds colour too (default: mean)")


def _add_overwrite(command: Any) -> None:
    command.add_argument("--overwrite", action="store_true", help="replace earlier results")


def _add_demo(command: Any) -> None:
    command.add_argument("--out", type=Path, help="default: a new folder, vdelta-demo")
    _add_overwrite(command)


def _add_generate(command: Any) -> None:
    _add_target(command)
    add = command.add_argument
    add("--exposure", choices=("match", "free"), help="'match' holds brightness too (default)")
    add("--out", type=Path, required=True, help="a folder; a rerun makes only what it lacks")
    add("--model", help="a Hub id or a folder (default: the embedded Fashion-MNIST model)")
    add("--prompt", help="for text-to-image models")
    add("--class-label", type=_whole(0), help="for class-conditional models")
    add("--height", type=_whole(1), help="in pixels, for models that take it")
    add("--width", type=_whole(1), help="in pixels, for models that take it")
    add("--count", type=_whole(1), default=4, help="images to make (default: 4)")
    add("--steps", type=_whole(1), help="default: 25 for the embedded model, else the model's")
    add("--renoise", type=float, default=0.0, help="fresh noise at each step; try 2 (default: 0)")
    add("--seed", type=_whole(0), default=0, help="with an image's index, fixes it (default: 0)")
    add("--batch-size", type=_whole(1), help="default: 16 for the embedded model, else 1")
    add("--device", help="cpu, cuda, mps, ... (default: the best there is)")
    add("--dtype", choices=("float32", "float16", "bfloat16"), default="float32")
    add("--tracker", choices=("tensorboard", "wandb"), help="also send the metrics there")
    _add_overwrite(command)


def _add_toy(command: Any) -> None:
    def add(flag: str, default: Any, text: str, **more: Any) -> None:
        command.add_argument(flag, default=default, help=f"{text} (default: {default})", **more)

    add("--size", 128, "the image's side", type=_whole(1))
    add("--blocks", "4x4", "ROWSxCOLUMNS", type=_grid)
    add(
        "--pattern",
        "checkerboard",
        "the data image",
        choices=("checkerboard", "random", "bernoulli"),
    )
    add("--kernel", "geometric", "the reverse kernel", choices=("geometric", "unsharp"))
    add("--steps", 40, "reverse steps", type=_whole(1))
    add("--delta", 0.01, "the tolerance of a block's share", type=float)
    add("--beta", 0.05, "the geometric kernel's pull towards the data", type=float)
    add("--sigma", 0.5, "the width of the Gaussian", type=float)
    add("--alpha", 0.1, "the unsharp kernel's strength", type=float)
    add("--noise", 0.0, "a relative random perturbation at each step", type=float)
    add("--seed", 0, "of the starting noise", type=_whole(0))
    command.add_argument("--out", type=Path, required=True, help="a folder")
    _add_overwrite(command)


def _add_score(command: Any) -> None:
    command.add_argument("images", type=Path, nargs="+", help="files or folders")
    _add_target(command)
    add = command.add_argument
    add("--json", action="store_true", help="print JSON in place of a table")
    add("--csv", type=Path, help="also write the rows to this file")
    add("--heatmap", type=Path, help="draw the blocks' deviations to this file")
    add("--check", action="store_true", help="exit with 1 if any image is outside the band")
    _add_overwrite(command)


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser("vdelta", description="Layout control for diffusion models.")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, text, add_flags in (
        ("demo", "Show the constraint on the embedded model, offline.", _add_demo),
        ("generate", "Generate images that keep a reference's layout.", _add_generate),
        ("toy", "Reproduce the paper's figures.", _add_toy),
        ("score", "Measure images against a reference.", _add_score),
    ):
        add_flags(commands.add_parser(name, help=text, description=text))
    return parser
