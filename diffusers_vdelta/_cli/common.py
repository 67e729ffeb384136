"""What several subcommands do."""

from argparse import Namespace
from collections.abc import Iterable
from pathlib import Path

from PIL import Image

from .._io.files import atomic
from .._targets.block.target import BlockTarget


def target_from(args: Namespace) -> BlockTarget:
    flags = {name: vars(args).get(name) for name in ("blocks", "delta", "channels", "exposure")}
    given = {name: value for name, value in flags.items() if value is not None}
    if args.target is None:
        return BlockTarget.from_images(args.reference, **given)
    if given:
        raise ValueError(f"--{next(iter(given))} goes with --reference; a --target has its own.")
    target = BlockTarget.load(args.target)
    if target._spec.latent:
        raise ValueError(f"{args.target} describes latents. The command line takes pixel targets.")
    return target


def refuse_existing(paths: Iterable[Path | None], overwrite: bool) -> None:
    for path in paths:
        if path is not None and path.exists() and not overwrite:
            raise ValueError(f"{path} exists. Choose another place, or pass --overwrite.")


def save_image(image: Image.Image, path: Path) -> None:
    with atomic(path) as partial:
        image.save(partial)
