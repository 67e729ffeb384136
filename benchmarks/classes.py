"""Class proportions on the embedded model, against rejection sampling."""

import argparse
from typing import Any

import torch
from torch import Tensor

from diffusers_vdelta import ClassTarget, constrain, embedded_pipeline

from .train_classifier import classifier, train_if_missing

_GROUP = torch.tensor([1, 2, 1, 2, 1, 0, 1, 0, 2, 0])  # of each label: shoes, tops, other
_PROPORTIONS, _DELTA, _IMAGES, _STEPS = (0.5, 0.3, 0.2), 0.03, 100, 25
_NEAR = 0.05  # the RMS difference, on [0, 1], below which an image is a near-duplicate


def near_duplicates(x: Tensor) -> int:
    """How many images are near an earlier one."""
    distances = torch.cdist(x.flatten(1), x.flatten(1)) / x[0].numel() ** 0.5
    return int((distances < _NEAR).tril(-1).any(1).sum())


def draws_until_in_band(labels: Tensor) -> int:
    """How many samples rejection needs until 100 of them can be picked within the band."""
    counts = torch.nn.functional.one_hot(labels, 3).cumsum(0)
    lower, upper = (((torch.tensor(_PROPORTIONS) + d) * _IMAGES).round() for d in (-_DELTA, _DELTA))
    enough = (counts >= lower).all(1) & (torch.minimum(counts, upper).sum(1) >= _IMAGES)
    return int(enough.nonzero()[0]) + 1 if enough.any() else 0


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    train_if_missing()
    pipe, network = embedded_pipeline(), classifier()
    pipe.set_progress_bar_config(disable=True)

    def classify(x: Tensor) -> Tensor:
        return _GROUP[network(x).argmax(1)]

    def sample(generator: Any) -> Tensor:
        images = pipe(_IMAGES, generator, _STEPS, output_type="np").images
        return (torch.tensor(images).permute(0, 3, 1, 2) * 255).round() / 255

    print("| Seed | Plain | Near-duplicates | Held | Near-duplicates | Calls | By rejection |")
    print("|---|---|---|---|---|---|---|")
    for seed in range(parser.parse_args().seeds):
        with constrain(pipe, ClassTarget(_PROPORTIONS, classify, _DELTA)):
            held = sample(torch.Generator().manual_seed(seed))
        generator = torch.Generator().manual_seed(seed)
        plain = sample(generator)
        labels = classify(plain)
        while not (draws := draws_until_in_band(labels)):
            labels = torch.cat([labels, classify(sample(generator))])
        cells = [
            f"{'/'.join(map(str, classify(x).bincount().tolist()))} | {near_duplicates(x)}"
            for x in (plain, held)
        ]
        print(
            f"| {seed} | {' | '.join(cells)} | {_IMAGES * _STEPS:,} | {draws * _STEPS:,} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
