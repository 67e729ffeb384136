"""`vdelta score`. It holds one image or frame at a time, and an image never as floats.

Each row is printed, and written to the CSV file, as soon as it is read. The summary follows.
"""

import math
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from itertools import chain
from pathlib import Path

import torch

from .._files.formats import is_clip, open_all, pictures_in, progress
from .._files.image_files import image_files
from .._files.images import Strips
from .._files.media import Media
from .._files.writing import naming, strict_json, together, write_csv
from .._log import METRICS
from .._targets.block.partition import Grid, Regions
from .._targets.block.reference import Picture, Preprocessing
from .._targets.histogram.band import ROWS
from .._targets.mask import resize_labels
from .._targets.saving import measure_media
from .._targets.target import Target
from . import report, say
from .files import check_figure, check_outputs, groups
from .readings import BRIGHTNESS, Pool, Row, Totals, readings
from .target import inputs_of, target_from

_HEADING = " ".join(f"{name:>13}" for name in METRICS) + "   in_band  brightness  target  file"
_SIDE = 1024  # of a label map in the heat map, at most


def run(args: Namespace) -> int:
    check_figure(args.heatmap)
    target = target_from(args)
    work = groups(args.images, target.is_clip)
    inputs = [*inputs_of(args), *(file for files in work for file in files)]
    check_outputs([args.csv, args.heatmap], args.overwrite, inputs)
    totals = Totals()
    rows = _rows(work, target, totals, args.json)
    first = next(rows, None)
    if first is None:
        return 2
    with together([args.csv, args.heatmap]) as partial:
        if args.csv:
            write_csv(partial[args.csv], list(first), chain([first], rows))
        for _ in rows:  # reading them prints them
            pass
        _print_summary(totals, _references(args, target), args.json)
        if args.heatmap:
            _draw_heatmap(list(totals.pools.values()), partial[args.heatmap])
    failed = totals.in_band < totals.count or totals.off_tolerance > 0
    return 2 if totals.unreadable else int(args.check and failed)


def _rows(work: list[list[Path]], target: Target, totals: Totals, as_json: bool) -> Iterator[Row]:
    """Score and print each image as it is read."""
    has_videos = any(is_clip(file) for files in work for file in files)
    for files in progress(work, "Scoring"):
        try:
            for row in _score(files, target, totals, has_videos):
                first = totals.count == 1
                if as_json:
                    say(('{"images": [\n' if first else ",\n") + strict_json(row), end="")
                else:
                    name = f"{row['file']}, frame {row['frame']}" if has_videos else row["file"]
                    line = _line(row, "yes" if row["in_band"] else "no", name)
                    say(f"{_HEADING}\n{line}" if first else line)
                yield {**row, "file": _as_text(row["file"])}
        except BrokenPipeError:
            raise
        except (ValueError, OSError) as error:
            report("error", error)
            totals.unreadable += 1


def _score(files: list[Path], target: Target, totals: Totals, numbered: bool) -> Iterator[Row]:
    """One image, or the frames of one clip, each with the metrics of the window around it."""
    sources = open_all(files) if len(files) > 1 or is_clip(files[0]) else []
    length = sum(map(len, sources)) or 1
    each = target.each_frame(length, length)
    images = _frames(sources) if sources else [(files[0], 0, Strips(files[0], keep_alpha=True))]
    windows = measure_media(sources, target) if sources and target.window > 1 else None
    for i, (path, index, image) in enumerate(images):
        with naming(path, []):
            parts = readings(image, each[i])
        values = totals.add(parts, i > 0, [v[i] for v in windows] if windows else None)
        yield {"file": str(path)} | ({"frame": index} if numbered else {}) | values


def _frames(sources: list[Media]) -> Iterator[tuple[Path, int, Strips]]:
    for source in progress(sources, "Scoring", "file"):
        with closing(source):
            for index in progress(range(len(source)), "Scoring", "frame"):
                frame = torch.from_numpy(source.frame(index))[None]
                yield source.path, index, Strips(frame, keep_alpha=True)


def _references(args: Namespace, target: Target) -> Totals | None:
    """The references' own scores, if there are several."""
    if not (args.reference and (args.reference.is_dir() or args.frame == "all")):
        return None
    totals, (each,) = Totals(), target.each_frame(1, 1)
    for image, is_next_frame in _reference_images(args):
        with suppress(ValueError):  # one that has no visible pixel, or fewer than there are blocks
            totals.add(readings(image, each), is_next_frame and totals.count > 0)
    return totals if totals.count > 1 else None


def _reference_images(args: Namespace) -> Iterator[tuple[Strips, bool]]:
    """The pictures that the target is the average of, prepared as they were for it, and whether
    each goes on from the one before, in a video."""
    options = Preprocessing.of(args.background, args.crop, args.invert, args.tones, None)
    is_folder = args.reference.is_dir()
    for file in progress([*image_files(args.reference)], "Scoring the references"):
        # Of an animation in a folder, the target has the first frame alone.
        for index, image in enumerate([file] if is_folder else pictures_in(file)):
            if options == Preprocessing():
                yield Strips(image, keep_alpha=True), index > 0
            else:
                prepared = torch.cat([x for _, x in Picture(image, options)], 2)
                yield Strips(prepared, keep_alpha=True), index > 0


# What is shown


def _print_summary(totals: Totals, references: Totals | None, as_json: bool) -> None:
    summary, theirs = totals.summary(), references and references.summary()
    spread = totals.spread(references) if references else math.nan
    if references and (least := totals.collapse(references)) is not None:
        report(
            "warning",
            f"The set has collapsed: its shares vary only {least:.0%} as much as the references' "
            "do. So a low V_delta does not mean that it is like them.",
        )
    if as_json:
        whole = summary | {"spread": spread, "references": theirs}
        return print(f'\n], "set": {strict_json(whole)}}}')
    _print_means(summary, "the set")
    print(_line(summary["pooled"], "", "(the set's mean shares)"))
    if theirs:
        _print_means(theirs, "the references")
    if theirs and math.isfinite(spread):
        print(
            f"Spread {spread:.2f}: the standard deviation of the shares is {summary['std']:.4g} in "
            f"the set, and {theirs['std']:.4g} in the references."
        )
    elif totals.count > 1 or theirs:
        print("No spread: that needs several images, and a --reference folder whose pictures vary.")
    if totals.off_exposure:
        print(
            f"{totals.off_exposure} of {totals.count} are not at the target's exposure. in_band "
            "speaks of shares alone."
        )


def _print_means(summary: Row, name: str) -> None:
    verdict = f"{summary['in_band']}/{summary['count']}"
    print(_line(summary, verdict, f"({name}: means, and the worst block)"))
    if intervals := {key: ends for key, ends in summary["intervals"].items() if ends}:
        for end, word in enumerate(("from", "to")):
            ends = {key: both[end] for key, both in intervals.items()}
            print(_line(ends, "", f"(95% interval of those means: {word})"))


def _line(row: Row, verdict: str, name: str) -> str:
    cells = (f"{row[key]:13.6f}" if key in row else " " * 13 for key in METRICS)
    own, held = (
        "" if key not in row else "free" if row[key] is None else f"{row[key]:.3f}"
        for key in BRIGHTNESS
    )
    return f"{' '.join(cells)} {verdict:>9} {own:>11} {held:>7}  {name}"


def _as_text(name: str) -> str:
    """Spreadsheets run a cell that starts like a formula, and convert one that looks like a
    number or a date. Behind "./" a relative path names the same file, and stays text."""
    name = name.encode(errors="replace").decode()
    return name if Path(name).is_absolute() else f"./{name}"


def _draw_heatmap(pools: Sequence[Pool], path: Path) -> None:
    """A panel for each set of blocks or bins. The colour bar marks the tightest δ."""
    from matplotlib.figure import Figure

    from .._plots import save

    figure = Figure(figsize=(5.5 * len(pools), 4.5), layout="constrained")
    for axis, pool in zip(figure.subplots(1, len(pools), squeeze=False)[0], pools, strict=True):
        blocks, deviation, delta = pool.blocks, pool.deviation, pool.delta.min().item()
        if isinstance(blocks, Grid):
            picture, part = deviation[0].view(blocks.shape), "block"
        elif isinstance(blocks, Regions):
            height, width = (max(1, n * _SIDE // max(_SIDE, *blocks.size)) for n in blocks.size)
            labels = resize_labels(blocks.labels, (height, width))
            picture, part = deviation[0][labels.long()], "region"
        else:
            picture, part = deviation, "bin"
        top = max(deviation.max().item(), 1.1 * delta, 1e-12)
        image = axis.imshow(picture, cmap="magma", vmin=0, vmax=top, interpolation="nearest")
        axis.set_title(f"Mean |w - w_ref| of each {part}; δ = {delta:.3g}")
        axis.locator_params(integer=True)
        if blocks is None:
            axis.set_aspect("auto")
        if blocks is None and len(picture) in (1, 4):
            axis.set_yticks(range(len(picture)), ROWS[:4] if len(picture) > 1 else ROWS[4:])
        figure.colorbar(image).ax.axhline(delta, color="cyan")
    save(figure, path)
