"""How much of the gap between a retouched and a plain picture each method closes."""

import argparse
from pathlib import Path

import torch
from torch.nn.functional import adaptive_avg_pool2d, interpolate

from diffusers_vdelta._files.writing import write_csv

from ..data import MODELS
from ..sheet import save_sheet
from .methods import BLOCKS, METHODS, PEERS
from .subjects import KINDS, Checkpoint, Distilled, Miniature
from .trial import Trial

RESULTS = Path(__file__).parents[1] / "results" / "photos"
OURS = [name for name in METHODS if name not in ("plain", *PEERS)]


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=__doc__)
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument("--vae", type=Path, help="the folder of TAEF2's weights, for the miniature")
    source.add_argument("--model", help="a text-to-image pipeline, in place of the miniature")
    add = parser.add_argument
    add("--distilled", action="store_true", help="measure the model that photos.distil wrote")
    add("--miniature", type=Path, help="the model's folder, if it is not the usual one")
    add("--bank", type=int, default=48, help="plain pictures of each prompt, for --model")
    add("--count", type=int, default=216, help="images in each row")
    add("--steps", type=int, nargs="+", help="by default 20 and 4; distilled: 4, 2 and 1")
    add("--targets", nargs="+", choices=KINDS, default=KINDS)
    add("--methods", nargs="+", choices=[*OURS, *PEERS], help="the peers need the miniature")
    add("--tuning", action="store_true", help="use the references that are not reported")
    add("--out", type=Path, default=RESULTS, help="a rerun reuses the images that are there")
    return parser


def _draw(trial: Trial, kind: str, steps: int, count: int, path: Path) -> None:
    """The first images, unpicked."""
    references = trial.references(kind, trial.seeds(min(count, 12)))
    blocks = adaptive_avg_pool2d(references.mean(1, keepdim=True), BLOCKS)
    rows = {"reference": references, "its blocks": interpolate(blocks, 96)}
    for label, method in (("plain", "plain"), ("retouched", "retouched"), ("ours", "default")):
        rows[label] = trial.results(method, kind, steps, count)["images"] / 255
    save_sheet(rows, path, len(references))


def main() -> None:
    parser = _parser()
    args = parser.parse_args()
    methods = args.methods or (OURS if args.model else [*OURS, *PEERS])
    if args.model and set(methods) & set(PEERS):
        parser.error(f"{PEERS} are written for the miniature. Leave them out with --model.")
    args.miniature = args.miniature or MODELS / ("distilled" if args.distilled else "miniature")
    args.steps = args.steps or ([4, 2, 1] if args.distilled else [20, 4])
    if not args.model and not args.miniature.exists():
        parser.error(f"{args.miniature} is missing. Run python -m benchmarks.photos.train first.")
    torch.set_grad_enabled(False)
    small = Distilled if args.distilled else Miniature
    subject = Checkpoint(args.model, args.bank) if args.model else small(args.vae, args.miniature)
    name = Path(args.model or args.miniature).name
    trial = Trial(subject, args.out / name, args.tuning)
    for kind in args.targets:
        for steps in args.steps:
            for method in methods:
                print(trial.row(method, kind, steps, args.count), flush=True)
            if "default" in methods:
                _draw(trial, kind, steps, args.count, args.out / f"{name} {kind} {steps}.png")
    counts = {
        (method, kind, steps): trial.done(method, kind, steps)
        for kind in KINDS
        for steps in sorted({20, 4, 2, 1, *args.steps}, reverse=True)
        for method in [*OURS, *PEERS]
    }
    rows = [trial.row(*case, count) for case, count in counts.items() if count]
    write_csv(args.out / f"{name}.csv", list(rows[0]), rows)


if __name__ == "__main__":
    main()
