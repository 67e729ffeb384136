"""Quality on Fashion-MNIST, beside the peers. Trains the small models that it lacks."""

import argparse
import functools
import multiprocessing
import os
from collections.abc import Iterable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import asdict, astuple, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from diffusers_vdelta._files.writing import write_csv

from . import train_classifier, train_colour
from .data import MODELS
from .methods import METHODS, RENOISE
from .runs import REPORTED, Case, generate, score
from .sheet import save_sheet

RESULTS = Path(__file__).parent / "results"
HOLDS = 2  # a method holds the layout if its median worst block is within so many δ

MAIN = [Case("DDPM"), Case("DDIM")]
OTHERS = [
    *(replace(case, renoise=RENOISE) for case in MAIN),
    Case("DPM-Solver"),
    *(Case(scheduler, steps=10) for scheduler in ("DDPM", "DDIM", "DPM-Solver")),
    Case(grid=7, delta=0.16 / 49),
    Case(colour=True),
    *(Case(delta=delta) for delta in (0.01, 0.0005, 0.0001, 0.0)),
]

Job = tuple[Case, str, tuple[Any, ...]]


def _file(job: Job) -> Path:
    case, method, setting = job
    if method in ("no control", "DDNM", "ILVR", "SDEdit", "DPS"):  # these never see δ
        case = replace(case, delta=Case.delta)
    return RESULTS / f"{'_'.join(map(str, (method, *setting, *astuple(case))))}.pt"


def _work(job: Job) -> None:
    torch.set_num_threads(1)
    torch.save(generate(*job), _file(job))


def run(jobs: Iterable[Job], workers: int) -> None:
    missing = {_file(job): job for job in jobs if not _file(job).exists()}
    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
        list(pool.map(_work, missing.values()))


def images_of(job: Job) -> Tensor:
    return torch.load(_file(job), weights_only=True)[0]


@functools.cache
def result(job: Job) -> dict[str, Any]:
    images, seconds = torch.load(_file(job), weights_only=True)
    return {**score(job[0], images), "ms": 1000 * seconds / len(images)}


def best(jobs: Iterable[Job]) -> Job:
    """The lowest Fréchet distance among those that hold the layout, or else the nearest to it."""

    def rank(job: Job) -> tuple[float, float]:
        worst = result(job)["worst"] / max(job[0].delta, Case.delta)
        return max(worst, HOLDS), result(job)["frechet"]

    return min(jobs, key=rank)


def tuned(case: Case, methods: Iterable[str], workers: int) -> list[Job]:
    """Each method's best setting, chosen on references that are not reported."""
    trial = replace(case, tuning=True, delta=case.delta if case.grid != 4 else Case.delta)
    trials = {name: [(trial, name, setting) for setting in METHODS[name][1]] for name in methods}
    run((job for jobs in trials.values() if len(jobs) > 1 for job in jobs), workers)
    return [
        (case, name, (best(jobs) if len(jobs) > 1 else jobs[0])[2]) for name, jobs in trials.items()
    ]


def _row(job: Job) -> dict[str, Any]:
    (case, method, setting), scores = job, dict(result(job))
    scores["frechet_error"] = 1.96 * scores.pop("draws").std().item()
    named = {**asdict(case), "method": method, "setting": " ".join(map(str, setting))}
    return named | {key: round(value, 4) for key, value in scores.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--resume", action="store_true", help="reuse the images of an earlier run")
    add("--workers", type=int, default=os.cpu_count())
    add("--count", type=int, default=REPORTED, help=f"images in each row, up to {REPORTED}")
    add("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    add("--all", action="store_true", help="also other samplers, steps, grids, δ and colour")
    args = parser.parse_args()
    train_classifier.train_if_missing()
    if args.all and not (MODELS / "colour").exists():
        train_colour.main()
    RESULTS.mkdir(exist_ok=True)
    for file in () if args.resume else RESULTS.glob("*.pt"):
        file.unlink()

    cases = [replace(case, count=args.count) for case in MAIN + OTHERS * args.all]
    jobs = [job for case in cases for job in tuned(case, args.methods, args.workers)]
    run(jobs, args.workers)
    rows = list(map(_row, jobs))
    print(*rows, sep="\n")
    write_csv(RESULTS / "fashion.csv", list(rows[0]), rows)
    drawn = {
        f"{job[0].scheduler},\n{job[1]}": images_of(job) / 255
        for job in jobs
        if job[0] in cases[:2]
    }
    save_sheet({"reference": cases[0].references(), **drawn}, RESULTS / "fashion.png")


if __name__ == "__main__":
    main()
