"""The flags. Nothing here imports torch, so that `--help` is instant."""

import argparse
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NoReturn

from . import values
from .abbreviations import spell_out
from .values import whole

_MAX_SIDE, _MAX_STEPS = 16384, 100_000


class _Parser(argparse.ArgumentParser):
    def parse_known_args(self, args: Iterable[str] | None = None, namespace: Any = None) -> Any:
        if args is not None:
            args = spell_out([*args], self.prog.split()[-1], self._option_string_actions)
        return super().parse_known_args(args, namespace)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


class _Version(argparse.Action):
    """Looked up only when asked for: a checkout that is not installed has none."""

    def __call__(self, parser: argparse.ArgumentParser, *rest: object, **more: object) -> None:
        from .. import __version__

        print(f"vdelta {__version__}")
        parser.exit()


def _add_target(command: argparse.ArgumentParser) -> None:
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
    add(
        "--frame",
        type=values.frame,
        help="of a video as the reference: 0 (default), -1, ... or all",
    )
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
    add("--blocks", type=values.blocks, help="ROWSxCOLUMNS, or a label map's file (default: 4x4)")
    add(
        "--delta",
        type=values.delta,
        help="a block's tolerance: a share, or 10%% of its own (default: 0.16 / blocks)",
    )
    add("--channels", choices=("mean", "each"), help="'each' holds colour too (default: mean)")
    add(
        "--exposure",
        type=values.exposure,
        help="'match' holds the brightness too (default), a number gives it a tolerance, or 'free'",
    )
    add("--brightness", type=values.number, help="with a grid: the mean pixel, from 0 to 1")
    add("--invert", action="store_true", default=None, help="put the light where the ink is")
    add("--background", metavar="COLOUR", help="behind transparency (default: white)")
    add("--tones", type=values.tones, metavar="LOW,HIGH", help="what black and white become")
    add("--crop", type=values.proportions, metavar="WxH", help="crop the reference to this shape")
    add("--ignore", type=Path, metavar="MASK", help="an image that is white where nothing is held")
    add("--bins", type=whole(1), help="of a histogram (default: 16)")
    add("--bin-delta", type=values.delta, help="--delta for the histogram, with --kind both")
    add("--window", type=whole(1), metavar="FRAMES", help="for a clip: hold the mean over so many")


def _add_overwrite(command: argparse.ArgumentParser) -> None:
    command.add_argument("--overwrite", action="store_true", help="replace earlier results")


def _add_encoding(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--lossless", action="store_true", default=None, help="keep every value of a video or WebP")
    add("--fps", type=values.rate, help="of a video that is made from pictures (default: 16)")


def _add_demo(command: argparse.ArgumentParser) -> None:
    command.add_argument("--out", type=Path, help="default: a new folder, vdelta-demo")
    _add_overwrite(command)


def _add_target_command(command: argparse.ArgumentParser) -> None:
    _add_target(command)
    command.add_argument("--out", type=Path, help="save it to this JSON file")
    command.add_argument("--preview", type=Path, help="draw it to this PNG, PDF or SVG file")
    _add_overwrite(command)


def _add_generate(command: argparse.ArgumentParser) -> None:
    _add_target(command)
    add = command.add_argument_group("the model").add_argument
    add("--model", help="a Hub id or a folder (default: the embedded Fashion-MNIST model)")
    add("--variant", help="of the weights, such as fp16")
    add("--scheduler", help="such as DDIM, Euler or DPMSolverMultistep (default: the model's)")
    add("--device", help="cpu, cuda, mps, ... (default: the best there is)")
    add("--dtype", choices=("float32", "float16", "bfloat16"), default="float32")

    add = command.add_argument_group("the pipeline's arguments").add_argument
    add("--prompt", help="for text-to-image models")
    add("--negative-prompt", help="what to keep out of the picture")
    add("--guidance-scale", type=values.number, help="default: the model's")
    add("--class-label", type=whole(0), help="for class-conditional models")
    add("--image", type=Path, help="the picture to edit, or to start from")
    add("--mask", type=Path, help="white where --image is to be repainted")
    add("--height", type=whole(1, _MAX_SIDE), help="in pixels, for models that take it")
    add("--width", type=whole(1, _MAX_SIDE), help="in pixels, for models that take it")
    add(
        "--steps",
        type=whole(1, _MAX_STEPS),
        help="default: 25 for the embedded model, else the model's",
    )
    add(
        "--set",
        type=values.assignment,
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="any other, such as strength=0.6 or scheduler.shift=3; repeatable",
    )

    add = command.add_argument
    add("--out", type=Path, required=True, help="a folder; a rerun makes only what it lacks")
    add("--count", type=whole(1, 10**6), default=4, help="images or clips to make (default: 4)")
    add("--renoise", type=float, help="fresh noise at each step, 0 for none (default: automatic)")
    add("--guide", action="store_true", default=None, help="steer by gradient: better, and slower")
    add("--tries", type=whole(1, 1000), help="sample up to so many times, and keep the best")
    add("--seed", type=whole(0), default=0, help="with an image's index, fixes it (default: 0)")
    add("--batch-size", type=whole(1, 10**4), help="default: 16 for the embedded model, else 1")
    add("--sheet", type=Path, help="draw the target, the last results and their correction here")
    add("--tracker", choices=("tensorboard", "wandb"), help="also send the metrics there")
    add(
        "--format",
        choices=("mp4", "mov", "mkv", "webm", "gif", "webp"),
        help="save each clip of a video model as such a file (default: a folder of frames)",
    )
    _add_encoding(command)
    _add_overwrite(command)


def _add_enforce(command: argparse.ArgumentParser) -> None:
    command.add_argument("images", type=Path, nargs="+", help="pictures, videos or folders")
    _add_target(command)
    command.add_argument(
        "--out", type=Path, required=True, help="a folder, or one picture or video"
    )
    command.add_argument(
        "--exact", action="store_true", help="reach every band, even if that harms the picture"
    )
    command.add_argument(
        "--lut", type=Path, metavar="FILE.cube", help="also save the correction as a 3D table"
    )
    _add_encoding(command)
    _add_overwrite(command)


def _add_toy(command: argparse.ArgumentParser) -> None:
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
        type=whole(1),
        help="the image's longer side (default: 128, or that of a smaller picture)",
    )
    add("--blocks", "4x4", "ROWSxCOLUMNS", type=values.grid)
    add("--kernel", "geometric", "the reverse kernel", choices=("geometric", "unsharp"))
    add("--steps", 40, "reverse steps", type=whole(1, _MAX_STEPS))
    add("--delta", 0.01, "a block's tolerance: a share, or 10%% of its own", type=values.delta)
    add("--beta", 0.05, "the geometric kernel's pull towards the data", type=float)
    add("--sigma", 0.5, "the width of the Gaussian", type=float)
    add("--alpha", 0.1, "the unsharp kernel's strength", type=float)
    add("--noise", 0.0, "a relative random perturbation at each step", type=float)
    add("--seed", 0, "of the starting noise", type=whole(0))
    command.add_argument("--out", type=Path, required=True, help="a folder")
    _add_overwrite(command)


def _add_score(command: argparse.ArgumentParser) -> None:
    command.add_argument("images", type=Path, nargs="+", help="pictures, videos or folders")
    _add_target(command)
    add = command.add_argument
    add("--json", action="store_true", help="print JSON in place of a table")
    add("--csv", type=Path, help="also write the rows to this file")
    add("--heatmap", type=Path, help="draw the blocks' deviations to this file")
    add("--check", action="store_true", help="exit with 1 if any image is outside the band")
    _add_overwrite(command)


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser("vdelta", description="Layout and colour control for diffusion models.")
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, run, add_flags, text in (
        (
            "demo",
            "demos:run_demo",
            _add_demo,
            "Show the constraint on the embedded model, offline.",
        ),
        ("target", "target:run", _add_target_command, "Make a target, save it and preview it."),
        (
            "generate",
            "generate:run",
            _add_generate,
            "Generate images or clips that keep to a target.",
        ),
        ("enforce", "enforce:run", _add_enforce, "Bring existing pictures or videos to a target."),
        ("score", "score:run", _add_score, "Measure pictures or videos against a target."),
        ("toy", "demos:run_toy", _add_toy, "Reproduce the paper's figures."),
    ):
        command = commands.add_parser(name, help=text, description=text)
        command.set_defaults(run=run)
        add_flags(command)
    return parser
