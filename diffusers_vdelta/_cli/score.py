"""`vdelta score`. It holds one image or frame at a time, and an image never as floats."""

from argparse import Namespace
from collections.abc import Iterator
from contextlib import closing
from functools import reduce
from itertools import chain
from pathlib import Path

import torch

from .._io.files import strict_json, together, write_csv
from .._io.formats import is_clip, open_all
from .._io.images import Strips, read_strips
from .._io.media import Media
from .._logging.log import METRICS
from .._maths.metrics import Metrics, join
from .._progress import progress
from .._targets.files.saving import measure_media
from .._targets.target import Target
from .console import report, say
from .outputs import check_figure, check_outputs
from .readings import readings
from .sets import groups
from .targets import inputs_of, target_from
from .totals import BRIGHTNESS, Row, Totals

_HEADING = " ".join(f"{name:>13}" for name in METRICS) + "   in_band  brightness  target  file"


def _line(row: Row, verdict: str, name: str) -> str:
    cells = (f"{row[key]:13.6f}" if key in row else " " * 13 for key in METRICS)
    own, held = ("free" if row.get(key) is None else f"{row[key]:.3f}" for key in BRIGHTNESS)
    light = f"{own:>11} {held:>7}" if "brightness" in row else " " * 19
    return f"{' '.join(cells)} {verdict:>9} {light}  {name}"


def _as_text(name: str) -> str:
    """Spreadsheets run a cell that starts like a formula, and convert one that looks like a
    number or a date. Behind "./" a relative path names the same file, and stays text."""
    name = name.encode(errors="replace").decode()
    return name if Path(name).is_absolute() else f"./{name}"


def _frames(sources: list[Media]) -> Iterator[tuple[Path, int, Strips]]:
    for source in progress(sources, "Scoring", "file"):
        with closing(source):
            for index in progress(range(len(source)), "Scoring", "frame"):
                frame = torch.from_numpy(source.frame(index))[None]
                yield source.path, index, read_strips(frame, keep_alpha=True)


def _score(files: list[Path], target: Target, totals: Totals, numbered: bool) -> Iterator[Row]:
    """One image, or the frames of one clip, each with the metrics of the window around it."""
    windows = None
    if len(files) == 1 and not is_clip(files[0]):
        each = target.each_frame(1, 1)
        images: Iterator[tuple[Path, int, Strips]] = iter(
            [(files[0], 0, read_strips(files[0], keep_alpha=True))]
        )
    else:
        sources = open_all(files)
        length = sum(map(len, sources))
        each, images = target.each_frame(length, length), _frames(sources)
        windows = measure_media(sources, target) if target.window > 1 else None
    for i, (path, index, image) in enumerate(images):
        try:
            parts = readings(image, each[i])
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from error
        values = [v[i] for v in windows] if windows else reduce(join, (p.metrics for p in parts))
        row: Row = {"file": str(path)} | ({"frame": index} if numbered else {})
        row |= {name: value.item() for name, value in zip(Metrics._fields, values, strict=True)}
        lit = next((part for part in parts if part.target_brightness is not None), parts[0])
        row |= {name: getattr(lit, name) for name in BRIGHTNESS}
        totals.add(row, parts)
        yield row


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


def _print_summary(totals: Totals, as_json: bool) -> None:
    summary = totals.summary()
    if as_json:
        return print(f'\n], "set": {strict_json(summary)}}}')
    print(
        _line(summary, f"{totals.in_band}/{totals.count}", "(the set: means, and the worst block)")
    )
    print(_line(summary["pooled"], "", "(the set's mean shares)"))
    if totals.off_exposure:
        print(
            f"{totals.off_exposure} of {totals.count} are not at the target's exposure. in_band "
            "speaks of shares alone."
        )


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
        for _ in rows:
            pass
        _print_summary(totals, args.json)
        if args.heatmap:
            from .heatmap import draw_heatmap

            draw_heatmap(list(totals.pools.values()), partial[args.heatmap])
    failed = totals.in_band < totals.count or totals.off_tolerance > 0
    return 2 if totals.unreadable else int(args.check and failed)
