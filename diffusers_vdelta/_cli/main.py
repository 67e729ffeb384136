"""The flags of `vdelta`, and running a subcommand with users' mistakes reported in one line.

Nothing here imports torch, so that `--help` is instant.
"""

import ast
import json
import math
import re
import sys
import warnings
from argparse import Action, ArgumentParser, ArgumentTypeError
from collections.abc import Callable, Sequence
from contextlib import suppress
from fractions import Fraction
from pathlib import Path
from pkgutil import resolve_name
from typing import Any, NoReturn

from . import report

_MAX_SIDE, _MAX_STEPS = 16384, 100_000
# A command is the function `run` in the module of its name, but for these.
_DEMOS = {"demo": "demos:run_demo", "toy": "demos:run_toy"}

# argparse takes any unambiguous start of a flag, so a new flag could break an old script. These are
# each command's flags, in the order of the releases that brought them. Later ones need no entry.
_TARGET = "help reference target blocks delta channels overwrite"
_MORE_TARGET = (
    "keyframe kind exposure brightness invert background tones crop ignore bins bin-delta window"
)
_RELEASES = {
    "demo": ["help out overwrite"],
    "generate": [
        f"{_TARGET} exposure out model prompt class-label height width count steps seed "
        "batch-size device dtype tracker",
        "renoise",
        f"{_MORE_TARGET} variant scheduler negative-prompt guidance-scale image mask set guide "
        "sheet",
        "format",
    ],
    "toy": [
        "help size blocks pattern kernel steps delta beta sigma alpha noise seed out overwrite"
    ],
    "score": [f"{_TARGET} json csv heatmap check", _MORE_TARGET, "frame"],
    "enforce": [f"{_TARGET} {_MORE_TARGET} out", "frame lossless fps"],
    "target": [f"{_TARGET} {_MORE_TARGET} out preview", "frame"],
}


def main(argv: Sequence[str] | None = None) -> int:
    args = build_parser().parse_args(argv)
    run = _DEMOS.get(args.command, f"{args.command}:run")

    def show(message: object, *rest: object, **more: object) -> None:
        report("warning", message)

    try:
        with warnings.catch_warnings():
            warnings.showwarning = show
            return resolve_name(f"{__package__}.{run}")(args)
    except BrokenPipeError:  # the reader, such as `head`, has had enough
        sys.stdout = None
        return 141
    except (ValueError, OSError) as error:
        report("error", error)
        return 2
    except KeyboardInterrupt:
        report("interrupted", "finished files are kept")
        return 130


def build_parser() -> ArgumentParser:
    parser = _Parser("vdelta", description="Layout and colour control for diffusion models.")
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, text, add_flags in (
        ("demo", "Show the constraint on the embedded model, offline.", _add_demo),
        ("target", "Make a target, save it and preview it.", _add_target),
        ("generate", "Generate images or clips that keep to a target.", _add_generate),
        ("enforce", "Bring existing pictures or videos to a target.", _add_enforce),
        ("score", "Measure pictures or videos against a target.", _add_score),
        ("toy", "Reproduce the paper's figures.", _add_toy),
    ):
        command = commands.add_parser(name, help=text, description=text)
        add_flags(command)
        command.add_argument("--overwrite", action="store_true", help="replace earlier results")
    return parser


class _Parser(ArgumentParser):
    def _get_option_tuples(self, option_string: str) -> list:
        """The flags that an abbreviation may stand for: the one it meant when it first worked."""
        matches = super()._get_option_tuples(option_string)
        for release in _RELEASES.get(self.prog.split()[-1], ()):
            if known := [match for match in matches if match[1][2:] in release.split()]:
                return known if len(known) == 1 else matches
        return matches

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


class _Version(Action):
    """Looked up only when asked for: a checkout that is not installed has none."""

    def __call__(self, parser: ArgumentParser, *rest: object, **more: object) -> None:
        from .. import __version__

        print(f"vdelta {__version__}")
        parser.exit()


# The flags


def _add_demo(command: ArgumentParser) -> None:
    command.add_argument("--out", type=Path, help="default: a new folder, vdelta-demo")


def _add_target(command: ArgumentParser) -> None:
    _add_target_flags(command)
    command.add_argument("--out", type=Path, help="save it to this JSON file")
    command.add_argument("--preview", type=Path, help="draw it to this PNG, PDF or SVG file")


def _add_generate(command: ArgumentParser) -> None:
    _add_target_flags(command)
    add = command.add_argument_group("the model").add_argument
    add("--model", help="a Hub id or a folder (default: the embedded Fashion-MNIST model)")
    add("--variant", help="of the weights, such as fp16")
    add("--scheduler", help="such as DDIM, Euler or DPMSolverMultistep (default: the model's)")
    add("--device", help="cpu, cuda, mps, ... (default: the best there is)")
    add("--dtype", choices=("float32", "float16", "bfloat16"), default="float32")

    add = command.add_argument_group("the pipeline's arguments").add_argument
    add("--prompt", help="for text-to-image models")
    add("--negative-prompt", help="what to keep out of the picture")
    add("--guidance-scale", type=_number, help="default: the model's")
    add("--class-label", type=_whole(0), help="for class-conditional models")
    add("--image", type=Path, help="the picture to edit, or to start from")
    add("--mask", type=Path, help="white where --image is to be repainted")
    add("--height", type=_whole(1, _MAX_SIDE), help="in pixels, for models that take it")
    add("--width", type=_whole(1, _MAX_SIDE), help="in pixels, for models that take it")
    add(
        "--steps",
        type=_whole(1, _MAX_STEPS),
        help="default: 25 for the embedded model, else the model's",
    )
    add(
        "--set",
        type=_assignment,
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="any other, such as strength=0.6 or scheduler.shift=3; repeatable",
    )

    add = command.add_argument
    add("--out", type=Path, required=True, help="a folder; a rerun makes only what it lacks")
    add("--count", type=_whole(1, 10**6), default=4, help="images or clips to make (default: 4)")
    add("--renoise", type=float, help="fresh noise at each step, 0 for none (default: automatic)")
    add("--guide", action="store_true", default=None, help="steer by gradient: better, and slower")
    add("--tries", type=_whole(1, 1000), help="sample up to so many times, and keep the best")
    add("--seed", type=_whole(0), default=0, help="with an image's index, fixes it (default: 0)")
    add("--batch-size", type=_whole(1, 10**4), help="default: 16 for the embedded model, else 1")
    add("--sheet", type=Path, help="draw the target, the last results and their correction here")
    add("--tracker", choices=("tensorboard", "wandb"), help="also send the metrics there")
    add(
        "--format",
        choices=("mp4", "mov", "mkv", "webm", "gif", "webp"),
        help="save each clip of a video model as such a file (default: a folder of frames)",
    )
    _add_encoding(command)


def _add_enforce(command: ArgumentParser) -> None:
    command.add_argument("images", type=Path, nargs="+", help="pictures, videos or folders")
    _add_target_flags(command)
    add = command.add_argument
    add("--out", type=Path, required=True, help="a folder, or one picture or video")
    add("--exact", action="store_true", help="reach every band, even if that harms the picture")
    add("--lut", type=Path, metavar="FILE.cube", help="also save the correction as a 3D table")
    _add_encoding(command)


def _add_score(command: ArgumentParser) -> None:
    command.add_argument("images", type=Path, nargs="+", help="pictures, videos or folders")
    _add_target_flags(command)
    add = command.add_argument
    add("--json", action="store_true", help="print JSON in place of a table")
    add("--csv", type=Path, help="also write the rows to this file")
    add("--heatmap", type=Path, help="draw the blocks' deviations to this file")
    add("--check", action="store_true", help="exit with 1 if any image is outside the band")


def _add_toy(command: ArgumentParser) -> None:
    def add(flag: str, default: object, text: str, **more: Any) -> None:
        command.add_argument(flag, default=default, help=f"{text} (default: {default})", **more)

    data = command.add_mutually_exclusive_group().add_argument
    data("--reference", type=Path, help="a picture of your own as the data image")
    data(
        "--pattern",
        choices=("checkerboard", "random", "bernoulli"),
        help="the data image (default: checkerboard)",
    )
    command.add_argument(
        "--size",
        type=_whole(1),
        help="the image's longer side (default: 128, or that of a smaller picture)",
    )
    add("--blocks", "4x4", "ROWSxCOLUMNS", type=_grid)
    add("--kernel", "geometric", "the reverse kernel", choices=("geometric", "unsharp"))
    add("--steps", 40, "reverse steps", type=_whole(1, _MAX_STEPS))
    add("--delta", 0.01, "a block's tolerance: a share, or 10%% of its own", type=_delta)
    add("--beta", 0.05, "the geometric kernel's pull towards the data", type=float)
    add("--sigma", 0.5, "the width of the Gaussian", type=float)
    add("--alpha", 0.1, "the unsharp kernel's strength", type=float)
    add("--noise", 0.0, "a relative random perturbation at each step", type=float)
    add("--seed", 0, "of the starting noise", type=_whole(0))
    command.add_argument("--out", type=Path, required=True, help="a folder")


def _add_target_flags(command: ArgumentParser) -> None:
    """Every default is None, so that a flag that would have no effect can be refused."""
    group = command.add_argument_group("the target")
    add = group.add_mutually_exclusive_group(required=True).add_argument
    add("--reference", type=Path, help="an image, a video, a folder to average, or a CSV grid")
    add("--target", type=Path, help="a saved target, or a grid in CSV or TSV")
    add(
        "--keyframe",
        nargs=2,
        action="append",
        metavar=("FRAME", "FILE"),
        help="for a clip: the reference or target of a frame, where -1 is the last; repeatable",
    )
    add = group.add_argument
    add("--frame", type=_frame, help="of a video as the reference: 0 (default), -1, ... or all")
    add(
        "--follow",
        action="store_true",
        default=None,
        help="hold each frame to the same frame of the reference video",
    )
    add(
        "--kind",
        choices=("blocks", "histogram", "both"),
        help="hold where the light is (default), the tones and colours, or both",
    )
    add("--blocks", type=_blocks, help="ROWSxCOLUMNS, or a label map's file (default: 4x4)")
    add(
        "--delta",
        type=_delta,
        help="a block's tolerance: a share, or 10%% of its own (default: 0.16 / blocks)",
    )
    add("--channels", choices=("mean", "each"), help="'each' holds colour too (default: mean)")
    add(
        "--exposure",
        type=_exposure,
        help="'match' holds the brightness too (default), a number gives it a tolerance, or 'free'",
    )
    add("--brightness", type=_number, help="with a grid: the mean pixel, from 0 to 1")
    add("--invert", action="store_true", default=None, help="put the light where the ink is")
    add("--background", metavar="COLOUR", help="behind transparency (default: white)")
    add("--tones", type=_tones, metavar="LOW,HIGH", help="what black and white become")
    add("--crop", type=_proportions, metavar="WxH", help="crop the reference to this shape")
    add("--ignore", type=Path, metavar="MASK", help="an image that is white where nothing is held")
    add("--bins", type=_whole(1), help="of a histogram (default: 16)")
    add("--bin-delta", type=_delta, help="--delta for the histogram, with --kind both")
    add("--window", type=_whole(1), metavar="FRAMES", help="for a clip: hold the mean over so many")


def _add_encoding(command: ArgumentParser) -> None:
    add = command.add_argument
    add("--lossless", action="store_true", default=None, help="keep every value of a video or WebP")
    add("--fps", type=_rate, help="of a video that is made from pictures (default: 16)")


# The values of flags, from their text


def _whole(least: int, most: int = 2**63 - 1) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not text.isdecimal() or len(text) > 20 or not least <= int(text) <= most:
            limit = f" to the limit of {most:,}" if most < 2**63 - 1 else ""
            raise ArgumentTypeError(
                f"expected a whole number from {least}{limit}, got {text!r:.40}"
            )
        return int(text)

    return parse


def _number(text: str) -> float:
    with suppress(ValueError):
        if math.isfinite(float(text)):
            return float(text)
    raise ArgumentTypeError(f"expected a number, got {text!r}")


def _frame(text: str) -> int | str:
    if text != "all" and not re.fullmatch(r"-?\d{1,18}", text):
        raise ArgumentTypeError(f"expected a frame's number, such as 0 or -1, or all; got {text!r}")
    return text if text == "all" else int(text)


def _rate(text: str) -> Fraction:
    with suppress(ZeroDivisionError, ValueError):
        if re.fullmatch(r"[\d./]{1,20}", text) and 0.001 <= Fraction(text) <= 1000:
            return Fraction(text)
    raise ArgumentTypeError(f"expected a rate up to 1,000, such as 24 or 30000/1001; got {text!r}")


def _grid(text: str) -> tuple[int, int]:
    if not (match := re.fullmatch(r"(\d+)[xX×](\d+)", text)):
        raise ArgumentTypeError(f"expected ROWSxCOLUMNS, such as 4x4; got {text!r}")
    return int(match[1]), int(match[2])


def _blocks(text: str) -> tuple[int, int] | Path:
    return Path(text) if Path(text).suffix else _grid(text)


def _delta(text: str) -> float | str:
    with suppress(ValueError):
        value = float(text.removesuffix("%"))
        return text if text.endswith("%") else value
    raise ArgumentTypeError(f"expected a share such as 0.005, or 10%; got {text!r}")


def _exposure(text: str) -> float | str:
    with suppress(ArgumentTypeError):
        return text if text in ("match", "free") else _number(text)
    raise ArgumentTypeError(f"expected match, free or a number; got {text!r}")


def _proportions(text: str) -> tuple[int, int]:
    if not (match := re.fullmatch(r"([1-9]\d*)[xX×:]([1-9]\d*)", text)):
        raise ArgumentTypeError(f"expected WIDTHxHEIGHT, such as 1x1 or 1280x720; got {text!r}")
    return int(match[1]), int(match[2])


def _tones(text: str) -> tuple[float, float]:
    if text.count(",") != 1:
        raise ArgumentTypeError(f"expected LOW,HIGH, such as 0.1,0.8; got {text!r}")
    low, high = map(_number, text.split(","))
    return low, high


def _assignment(text: str) -> tuple[str, object]:
    """NAME=VALUE, where the value is spelled as in JSON or Python, or else is text."""
    name, equals, value = text.partition("=")
    if not (name and equals):
        raise ArgumentTypeError(f"expected NAME=VALUE, such as strength=0.6; got {text!r}")
    name = name.strip().replace("-", "_")
    for parse in (json.loads, ast.literal_eval):
        with suppress(ValueError, SyntaxError, TypeError, RecursionError):
            json.dumps(parsed := parse(value), allow_nan=False)  # run.json must be able to hold it
            return name, parsed
    return name, value
