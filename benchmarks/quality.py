"""Quality against the peers. Trains the small models that it lacks, then prints the tables."""

import argparse
import functools
import multiprocessing
import os
from collections.abc import Iterable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import astuple, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from . import train_classifier, train_colour
from .data import MODELS
from .methods import METHODS, RENOISE
from .runs import REPORTED, Case, generate, score
from .sheet import save_sheet

RESULTS = Path(__file__).parent / "results"
OURS = ["ours", "ours, renoised"]
PEERS = [name for name in METHODS if name not in (*OURS, "no control")]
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


def rivals(jobs: list[Job]) -> list[Job]:
    """The best peer, and the best that needs no gradient through the model."""
    peers = [job for job in jobs if job[1] in PEERS]
    return list(dict.fromkeys([best(peers), best(job for job in peers if job[1] != "DPS")]))


def _interval(value: float, draws: Tensor, digits: int) -> str:
    return f"{value:.{digits}f} ± {1.96 * draws.std():.{digits}f}"


def _row(job: Job, first: str) -> str:
    r, (case, method, setting) = result(job), job
    name = method + (f" ({', '.join(map(str, setting))})" if setting else "")
    worst = f"{r['worst'] / case.delta:.1f}" if case.delta else "–"
    return (
        f"| {first} | {name} | {r['in_band']:.1%} | {worst} | {r['E_block']:.4f} | {r['seam']:.2f} "
        f"| {_interval(r['frechet'], r['draws'], 1)} | {r['diversity']:.3f} | {r['ms']:.0f} |"
    )


def _ratio(job: Job, peer: Job) -> str:
    ours, theirs = result(job), result(peer)
    return _interval(ours["frechet"] / theirs["frechet"], ours["draws"] / theirs["draws"], 2)


def report(case: Case, jobs: list[Job]) -> None:
    title = f"{case.scheduler}, {case.steps} steps, {case.grid}×{case.grid}, δ = {case.delta:.2g}"
    title += ", colour" * case.colour + ", all renoised" * bool(case.renoise)
    for i, job in enumerate(jobs):
        print(_row(job, "" if i else title))
    for peer in rivals(jobs):
        ratios = "; renoised ".join(_ratio(job, peer) for job in jobs if job[1] in OURS)
        print(f"| | *ours over {peer[1]}* | | | | | *{ratios}* | | |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--resume", action="store_true", help="reuse the images of an earlier run")
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    args = parser.parse_args()
    train_classifier.train_if_missing()
    if not (MODELS / "colour").exists():
        train_colour.main()
    RESULTS.mkdir(exist_ok=True)
    for file in () if args.resume else RESULTS.glob("*.pt"):
        file.unlink()

    plans = {case: tuned(case, METHODS, args.workers) for case in MAIN}
    run((job for jobs in plans.values() for job in jobs), args.workers)
    names = dict.fromkeys(job[1] for jobs in plans.values() for job in rivals(jobs))
    for case in OTHERS:
        ours = OURS[:1] if case.renoise else OURS
        plans[case] = tuned(case, [*ours, "no control", *names], args.workers)
    run((job for jobs in plans.values() for job in jobs), args.workers)

    print("| Case | Method | In band | Worst, in δ | E_block | Seam | Fréchet | Diversity | ms |")
    print("|---|---|---|---|---|---|---|---|---|")
    for case, jobs in plans.items():
        report(case, jobs)
    for case in (MAIN[0], Case(colour=True)):
        real = score(case, (case.references()[:REPORTED] * 255).round().byte())
        print(f"Real images: seam {real['seam']:.2f}, Fréchet {real['frechet']:.1f}")
        rows = {job[1]: images_of(job) / 255 for job in plans[case]}
        save_sheet(
            {"reference": case.references(), **rows},
            RESULTS / ("colour.png" if case.colour else "peers.png"),
        )
    rows = {
        case.scheduler + job[1].removeprefix("ours").replace(" ", "\n"): images_of(job) / 255
        for case in (*MAIN, Case("DPM-Solver"))
        for job in plans[case]
        if job[1] in OURS
    }
    save_sheet({"reference": Case().references(), **rows}, RESULTS / "renoise.png")


if __name__ == "__main__":
    main()
