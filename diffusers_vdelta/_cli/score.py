"""`vdelta score`. It holds one image at a time."""

from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch

from .._io.files import strict_json, write_csv
from .._io.image_files import image_files
from .._io.images import read
from .._logging.log import METRICS
from .._maths.metrics import mass_metrics, metrics
from .._maths.solver import shares
from .._targets.block.spec import Spec
from .common import refuse_existing, target_from
from .main import report


class _Tally:
    """Running sums over the set."""

    def __init__(self, spec: Spec):
        self.spec, self.count, self.in_band, self.unreadable = spec, 0, 0, 0
        self._sums, self._worst = dict.fromkeys(METRICS[:3], 0.0), 0.0
        self._w = self._w_ref = self._deviation = torch.zeros((), dtype=torch.float64)

    def add(self, path: Path) -> dict[str, Any]:
        x = read(path).x.double()
        try:
            band = self.spec.band(x)
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from error
        row = {name: value.item() for name, value in metrics(x, band)._asdict().items()}
        self.count, self.in_band = self.count + 1, self.in_band + row["in_band"]
        self._sums = {name: total + row[name] for name, total in self._sums.items()}
        self._worst = max(self._worst, row["max_deviation"])
        w = shares(band.sums(x))
        self._w, self._w_ref = self._w + w, self._w_ref + band.w_ref
        self._deviation = self._deviation + (w - band.w_ref).abs().amax(1)[0]
        return {"file": str(path), **row}

    @property
    def deviation(self) -> torch.Tensor:
        """The mean of |w_j - w_ref_j| for each block."""
        return self._deviation / self.count

    def summary(self) -> dict[str, Any]:
        """`pooled` treats the set as one distribution: the mean of the images' shares."""
        pooled = mass_metrics(
            self._w / self.count, self._w_ref / self.count, self.spec.delta, 1e-12
        )
        return {
            "count": self.count,
            **{name: total / self.count for name, total in self._sums.items()},
            "max_deviation": self._worst,
            "in_band": self.in_band,
            "pooled": {name: v.item() for name, v in zip(METRICS[1:], pooled, strict=False)},
        }


def _line(row: dict[str, Any], verdict: str, name: str) -> str:
    cells = (f"{row[key]:13.6f}" if key in row else " " * 13 for key in METRICS)
    return f"{' '.join(cells)} {verdict:>9}  {name.encode(errors='replace').decode()}"


def _as_text(name: str) -> str:
    """Spreadsheets run a cell that starts like a formula, and convert one that looks like a
    number or a date. Behind "./" a relative path names the same file, and stays text."""
    name = name.encode(errors="replace").decode()
    return name if Path(name).is_absolute() else f"./{name}"


def _rows(args: Namespace, tally: _Tally) -> Iterator[dict[str, Any]]:
    """Score and print each image as it is read."""
    for path in (file for given in args.images for file in image_files(given)):
        try:
            row = tally.add(path)
        except (ValueError, OSError) as error:
            report("error", error)
            tally.unreadable += 1
            continue
        first = tally.count == 1
        if args.json:
            print('{"images": [\n' if first else ",\n", strict_json(row), sep="", end="")
        else:
            if first:
                print(" ".join(f"{name:>13}" for name in METRICS), "  in_band  file")
            print(_line(row, "yes" if row["in_band"] else "no", row["file"]))
        yield {**row, "file": _as_text(row["file"])}


def run(args: Namespace) -> int:
    refuse_existing([args.csv, args.heatmap], args.overwrite)
    tally = _Tally(target_from(args)._spec)
    rows = _rows(args, tally)
    if args.csv:
        write_csv(args.csv, ("file", *METRICS, "in_band"), rows)
    for _ in rows:
        pass
    if not tally.count:
        return 2
    summary = tally.summary()
    if args.json:
        print(f'\n], "set": {strict_json(summary)}}}')
    else:
        print(
            _line(
                summary, f"{tally.in_band}/{tally.count}", "(the set: means, and the worst block)"
            )
        )
        print(_line(summary["pooled"], "", "(the set's mean shares)"))
    if args.heatmap:
        from .heatmap import draw_heatmap

        draw_heatmap(tally.spec, tally.deviation, args.heatmap)
    return 2 if tally.unreadable else int(args.check and tally.in_band < tally.count)
